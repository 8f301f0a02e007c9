//! The simulated directories: the names in the cache, those on the drive, and the changes between.
//!
//! - A change is atomic, even a rename across directories.
//! - Unsynced changes survive independently, except that those to one name keep their order.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::path::{Component, Path};

use super::Luck;
use crate::DirEntry;

pub(super) type Inode = u64;

const ROOT: Inode = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Node {
    File(Inode),
    Dir(Inode),
}

/// A directory, and a name in it.
pub(super) type Name = (Inode, String);

/// The names that one operation bound or unbound.
type Change = Vec<(Name, Option<Node>)>;

#[derive(Clone, Default)]
pub(super) struct Tree {
    cached: BTreeMap<Name, Node>,
    durable: BTreeMap<Name, Node>,
    unsynced: Vec<Change>,
    pub ignores_case: bool,
}

impl Tree {
    /// The node at a path. Relative paths start at the root.
    pub fn find(&self, path: &Path) -> io::Result<Node> {
        path.components().try_fold(Node::Dir(ROOT), |node, part| match (node, part) {
            (Node::File(_), _) => Err(ErrorKind::NotADirectory.into()),
            (_, Component::RootDir | Component::CurDir) => Ok(node),
            (Node::Dir(dir), Component::Normal(name)) => {
                self.get(&self.spelling(dir, name)).ok_or(ErrorKind::NotFound.into())
            }
            _ => Err(ErrorKind::InvalidInput.into()),
        })
    }

    pub fn find_dir(&self, path: &Path) -> io::Result<Inode> {
        match self.find(path)? {
            Node::Dir(dir) => Ok(dir),
            Node::File(_) => Err(ErrorKind::NotADirectory.into()),
        }
    }

    pub fn find_file(&self, path: &Path) -> io::Result<Inode> {
        match self.find(path)? {
            Node::File(file) => Ok(file),
            Node::Dir(_) => Err(ErrorKind::IsADirectory.into()),
        }
    }

    /// Where a path's last component is, or would be.
    pub fn name(&self, path: &Path) -> io::Result<Name> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
        Ok(self.spelling(self.find_dir(parent)?, name))
    }

    /// A name as the directory has it already, or else as it is given.
    fn spelling(&self, dir: Inode, name: &OsStr) -> Name {
        let name = name.to_string_lossy();
        let find = || self.list(dir).find(|it| it.name.eq_ignore_ascii_case(&name));
        let known = if self.ignores_case { find() } else { None };
        (dir, known.map_or_else(|| name.into(), |it| it.name))
    }

    pub fn get(&self, name: &Name) -> Option<Node> {
        self.cached.get(name).copied()
    }

    pub fn list(&self, dir: Inode) -> impl Iterator<Item = DirEntry> {
        self.cached.range((dir, String::new())..(dir + 1, String::new())).map(
            |((_, name), node)| DirEntry {
                name: name.clone(),
                is_dir: matches!(node, Node::Dir(_)),
            },
        )
    }

    pub fn change(&mut self, change: Change) {
        apply(&mut self.cached, &change);
        self.unsynced.push(change);
    }

    /// Makes a directory's changes durable. Returns the nodes that have lost a name for good.
    pub fn sync(&mut self, dir: Inode) -> Vec<Node> {
        self.persist(|change| change.iter().any(|((parent, _), _)| *parent == dir))
    }

    /// Whether a node has a name, or could have one after a crash.
    pub fn may_name(&self, node: Node) -> bool {
        self.durable.values().any(|named| *named == node)
            || self.unsynced.iter().flatten().any(|(_, bound)| *bound == Some(node))
    }

    /// The tree after a power cut, and the file that each name in it leads to.
    pub fn after_power_cut(&self, luck: &mut Luck<'_>) -> (Tree, Vec<Inode>) {
        let mut drive = self.clone();
        drive.persist(|_| luck.survives());

        let (mut names, mut files, mut dirs) = (BTreeMap::new(), Vec::new(), vec![ROOT]);
        while let Some(dir) = dirs.pop() {
            for (name, &node) in drive.durable.range((dir, String::new())..(dir + 1, String::new()))
            {
                names.insert(name.clone(), node);
                match node {
                    Node::File(file) => files.push(file),
                    Node::Dir(child) => dirs.push(child),
                }
            }
        }
        (Tree { cached: names.clone(), durable: names, unsynced: Vec::new(), ..*self }, files)
    }

    /// Makes the chosen changes durable, with the earlier changes to the same names.
    fn persist(&mut self, mut choose: impl FnMut(&Change) -> bool) -> Vec<Node> {
        let mut names = BTreeSet::new();
        let (chosen, mut left): (Vec<_>, Vec<_>) =
            self.unsynced.drain(..).rev().partition(|change| {
                let needed = choose(change) || change.iter().any(|(name, _)| names.contains(name));
                if needed {
                    names.extend(change.iter().map(|(name, _)| name.clone()));
                }
                needed
            });
        left.reverse();
        self.unsynced = left;
        chosen.iter().rev().filter_map(|change| apply(&mut self.durable, change)).collect()
    }
}

/// Applies a change, and returns the node that it left without a name.
fn apply(names: &mut BTreeMap<Name, Node>, change: &Change) -> Option<Node> {
    let mut orphan = None;
    for (name, node) in change {
        let before = match node {
            Some(node) => names.insert(name.clone(), *node),
            None => names.remove(name),
        };
        let moved = change.iter().any(|(_, bound)| *bound == before);
        orphan = orphan.or(before.filter(|_| !moved));
    }
    orphan
}
