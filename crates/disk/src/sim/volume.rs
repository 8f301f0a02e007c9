//! The simulated file system's state, and what each call does to it when no fault strikes.
//!
//! A file takes space while it has a name or a handle, and is kept in memory for as long as a
//! power cut could bring its name back.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::Path;

use super::Luck;
use super::content::Content;
use super::tree::{Inode, Node, Tree};
use crate::Space;

/// The size of a disk whose capacity was never set.
const DEFAULT_CAPACITY: u64 = 1 << 40;

#[derive(Clone, Default)]
struct File {
    content: Content,
    handles: usize,
    names: usize,
    was_linked: bool,
    removed_durably: bool,
}

#[derive(Clone, Default)]
pub(super) struct Volume {
    pub tree: Tree,
    pub capacity: Option<u64>,
    pub locked: BTreeSet<Inode>,
    files: BTreeMap<Inode, File>,
    last_inode: Inode,
}

impl Volume {
    pub fn content(&mut self, inode: Inode) -> &mut Content {
        &mut self.file(inode).content
    }

    pub fn create_file(&mut self, path: &Path) -> io::Result<Inode> {
        let name = self.tree.name(path)?;
        if self.tree.get(&name).is_some() {
            let inode = self.tree.find_file(path)?;
            self.content(inode).set_size(0);
            return Ok(inode);
        }
        let inode = self.new_file();
        self.file(inode).names = 1;
        self.tree.change(vec![(name, Some(Node::File(inode)))]);
        Ok(inode)
    }

    /// A file that has no name yet.
    pub fn new_file(&mut self) -> Inode {
        self.last_inode += 1;
        self.files.insert(self.last_inode, File::default());
        self.last_inode
    }

    pub fn create_dir(&mut self, path: &Path) -> io::Result<()> {
        if self.tree.find(path).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let name = self.tree.name(path)?;
        self.last_inode += 1;
        self.tree.change(vec![(name, Some(Node::Dir(self.last_inode)))]);
        Ok(())
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let node = self.tree.find(from)?;
        let (source, target) = (self.tree.name(from)?, self.tree.name(to)?);
        match (node, self.tree.get(&target)) {
            (_, Some(old)) if old == node => return Ok(()),
            (Node::Dir(_), _) if to.starts_with(from) => return Err(ErrorKind::InvalidInput.into()),
            (_, None) => {}
            (Node::File(_), Some(Node::File(old))) => self.file(old).names -= 1,
            (Node::Dir(_), Some(Node::Dir(old))) => self.require_empty(old)?,
            (Node::File(_), Some(Node::Dir(_))) => return Err(ErrorKind::IsADirectory.into()),
            (Node::Dir(_), Some(Node::File(_))) => return Err(ErrorKind::NotADirectory.into()),
        }
        self.tree.change(vec![(source, None), (target, Some(node))]);
        Ok(())
    }

    pub fn hard_link(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let (inode, name) = (self.tree.find_file(from)?, self.tree.name(to)?);
        if self.tree.get(&name).is_some() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.tree.change(vec![(name, Some(Node::File(inode)))]);
        self.file(inode).names += 1;
        self.file(inode).was_linked = true;
        Ok(())
    }

    pub fn remove_file(&mut self, path: &Path) -> io::Result<()> {
        let inode = self.tree.find_file(path)?;
        self.tree.change(vec![(self.tree.name(path)?, None)]);
        self.file(inode).names -= 1;
        Ok(())
    }

    pub fn remove_dir(&mut self, path: &Path) -> io::Result<()> {
        self.require_empty(self.tree.find_dir(path)?)?;
        self.tree.change(vec![(self.tree.name(path)?, None)]);
        Ok(())
    }

    pub fn sync_dir(&mut self, path: &Path) -> io::Result<()> {
        for node in self.tree.sync(self.tree.find_dir(path)?) {
            // A file that loses several names at once is listed for each.
            if let Node::File(inode) = node
                && self
                    .files
                    .get(&inode)
                    .is_some_and(|it| !it.was_linked || !self.tree.may_name(node))
            {
                self.file(inode).removed_durably = true;
                self.forget_if_unreachable(inode);
            }
        }
        Ok(())
    }

    /// Writes as much as fits.
    pub fn write(&mut self, inode: Inode, bytes: &[u8], position: u64) -> io::Result<()> {
        let room = self.largest_size(inode).saturating_sub(position);
        let fits = room.min(bytes.len() as u64) as usize;
        self.content(inode).write(&bytes[..fits], position as usize);
        if fits < bytes.len() { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    pub fn set_size(&mut self, inode: Inode, size: u64) -> io::Result<()> {
        if size > self.largest_size(inode) {
            return Err(ErrorKind::StorageFull.into());
        }
        self.content(inode).set_size(size as usize);
        Ok(())
    }

    pub fn space(&self) -> Space {
        let live = self.files.values().filter(|file| file.names > 0 || file.handles > 0);
        let used: u64 = live.map(|file| file.content.bytes().len() as u64).sum();
        let total_bytes = self.capacity.unwrap_or(DEFAULT_CAPACITY);
        Space { free_bytes: total_bytes.saturating_sub(used), total_bytes }
    }

    pub fn open_handle(&mut self, inode: Inode) {
        self.file(inode).handles += 1;
    }

    pub fn close_handle(&mut self, inode: Inode) {
        self.file(inode).handles -= 1;
        self.forget_if_unreachable(inode);
    }

    pub fn handles(&self) -> usize {
        self.files.values().map(|file| file.handles).sum()
    }

    pub fn after_kill(&self) -> Volume {
        let mut volume = self.clone();
        volume.locked.clear();
        volume.files.retain(|_, file| !file.removed_durably);
        volume.files.values_mut().for_each(|file| file.handles = 0);
        volume
    }

    pub fn after_power_cut(&self, luck: &mut Luck<'_>) -> Volume {
        let (tree, reachable) = self.tree.after_power_cut(luck);
        let mut files = BTreeMap::new();
        for inode in reachable {
            let file = files.entry(inode).or_insert_with(|| File {
                content: self.files[&inode].content.after_power_cut(luck),
                ..File::default()
            });
            file.names += 1;
            file.was_linked = file.names > 1;
        }
        Volume { tree, files, locked: BTreeSet::new(), ..*self }
    }

    fn largest_size(&mut self, inode: Inode) -> u64 {
        // Adding up every file on each write would slow the many tests that set no capacity.
        match self.capacity {
            Some(_) => {
                self.space().free_bytes.saturating_add(self.content(inode).bytes().len() as u64)
            }
            None => DEFAULT_CAPACITY,
        }
    }

    fn require_empty(&self, dir: Inode) -> io::Result<()> {
        self.tree.list(dir).next().map_or(Ok(()), |_| Err(ErrorKind::DirectoryNotEmpty.into()))
    }

    fn forget_if_unreachable(&mut self, inode: Inode) {
        if matches!(self.file(inode), File { handles: 0, removed_durably: true, .. }) {
            self.files.remove(&inode);
        }
    }

    fn file(&mut self, inode: Inode) -> &mut File {
        self.files.get_mut(&inode).expect("a file is kept while a name or a handle leads to it")
    }
}
