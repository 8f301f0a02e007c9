//! A sector that cannot be read is a finding, and nothing is repaired over it.

use std::any::Any;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use lowwater_disk::{DirEntry, Disk, DiskFile, OpenMode, SimDisk, Space, replace_file};
use lowwater_inspect::Repair;
use lowwater_store::Environment;

use crate::files::*;
use crate::formats::version_1;
use crate::sim::DATA;

/// A disk, or a file of it, that fails each read that touches one byte.
#[derive(Debug)]
struct Scratched<T> {
    inner: T,
    path: PathBuf,
    byte: u64,
}

/// Methods that are passed on as they are.
macro_rules! forward {
    ($($name:ident($($arg:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $($arg: $type),*) -> $result { self.inner.$name($($arg),*) })*
    };
}

impl Disk for Scratched<SimDisk> {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn DiskFile>> {
        let inner = self.inner.open(path, mode)?;
        if path != self.path {
            return Ok(inner);
        }
        Ok(Arc::new(Scratched { inner, path: path.into(), byte: self.byte }))
    }

    forward! {
        create_dir(path: &Path) -> io::Result<()>;
        list(dir: &Path) -> io::Result<Vec<DirEntry>>;
        rename(from: &Path, to: &Path) -> io::Result<()>;
        hard_link(from: &Path, to: &Path) -> io::Result<()>;
        remove_file(path: &Path) -> io::Result<()>;
        remove_dir(path: &Path) -> io::Result<()>;
        sync_dir(path: &Path) -> io::Result<()>;
        space(dir: &Path) -> io::Result<Space>;
        lock(dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>>;
    }
}

impl<T> Scratched<T> {
    fn touch(&self, position: u64, len: usize) -> io::Result<()> {
        match (position..position + len as u64).contains(&self.byte) {
            true => Err(io::Error::other("Input/output error")),
            false => Ok(()),
        }
    }
}

impl DiskFile for Scratched<Arc<dyn DiskFile>> {
    fn read_exact_at(&self, buf: &mut [u8], position: u64) -> io::Result<()> {
        self.touch(position, buf.len())?;
        self.inner.read_exact_at(buf, position)
    }

    fn append_read(&self, out: &mut Vec<u8>, position: u64, len: usize) -> io::Result<()> {
        self.touch(position, len)?;
        self.inner.append_read(out, position, len)
    }

    fn map(&self) -> io::Result<Bytes> {
        panic!("a bad sector of {} was mapped, which is SIGBUS", self.path.display())
    }

    forward! {
        write_all_at(bytes: &[u8], position: u64) -> io::Result<()>;
        write_vectored_at(chunks: &[&[u8]], position: u64) -> io::Result<()>;
        size() -> io::Result<u64>;
        set_size(size: u64) -> io::Result<()>;
        sync() -> io::Result<()>;
        start_writeback(range: Range<u64>) -> ();
    }
}

#[test]
fn a_bad_sector_is_named_the_other_files_are_checked_and_a_repair_changes_nothing() {
    // This file is checked last.
    let (disk, other) = (version_1(), path("cluster-id"));
    replace_file(&disk, &other, b"damaged").unwrap();
    let files = tree(&disk);
    let largest = |extension: &str| {
        let of_kind =
            files.iter().filter(|(it, _)| it.extension().is_some_and(|it| it == extension));
        of_kind.max_by_key(|(_, bytes)| bytes.as_ref().map(Bytes::len)).unwrap().0.clone()
    };
    for (file, byte, page) in [
        (path("topics/plain-0/00000000000000000000.log"), 70, 0),
        (path("topics/plain-0/00000000000000000000.timeindex"), 0, 0),
        (path("journal/snapshot"), 30, 0),
        (largest("wal"), 0, 0),
        (largest("keys"), 5000, 4096),
    ] {
        let scratched = Arc::new(Scratched { inner: disk.clone(), path: file.clone(), byte });
        let (env, before) =
            (Environment { disk: scratched, ..environment(&disk) }, disk.operations());
        let faults = lowwater_inspect::verify(&env, DATA.as_ref(), &mut |_, _| {}).unwrap().faults;
        assert_eq!((&faults[0].file, faults[0].byte), (&file, Some(page)));
        assert_eq!(faults[0].what, "up to 4096 bytes cannot be read: Input/output error");
        assert!(faults.iter().any(|it| it.file == other), "{file:?}: {faults:?}");

        let repair = Repair::plan(&env, DATA.as_ref(), &mut |_, _| {}).unwrap();
        assert_eq!(repair.report().faults[0].to_string(), faults[0].to_string());
        let refusal = repair.carry_out().unwrap_err().to_string();
        assert!(refusal.starts_with(&format!("{} cannot be read", file.display())), "{refusal}");
        assert_eq!(disk.operations(), before);
    }
}
