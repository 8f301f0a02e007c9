//! Short ways to say what the stories do.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use lowwater_disk::{Disk, Fault, OpenMode, OperationKind, SimDisk, read_file};
use lowwater_journal::{
    CommitGroup, Entry, EntryId, Journal, JournalError, Location, Lsn, OpenError, Options,
    PayloadReader, Recovery,
};

pub const OPTIONS: Options = Options { file_bytes: 4096, spare_files: 2, seed: 7 };
pub const HEADER_BYTES: u64 = 40;
pub const FIRST: &str = "/slot-0000.wal";
pub const SECOND: &str = "/slot-0001.wal";

pub fn root() -> &'static Path {
    Path::new("/")
}

pub fn create(options: Options) -> (SimDisk, Journal) {
    let disk = SimDisk::new();
    let journal = Journal::create(Arc::new(disk.clone()), root(), options).unwrap();
    (disk, journal)
}

pub fn recover(disk: &SimDisk, from: u64) -> Result<(Journal, Recovery, Vec<Entry>), OpenError> {
    recover_with(disk, OPTIONS, from)
}

pub fn recover_with(
    disk: &SimDisk,
    options: Options,
    from: u64,
) -> Result<(Journal, Recovery, Vec<Entry>), OpenError> {
    let mut entries = Vec::new();
    let disk = Arc::new(disk.clone());
    let (journal, recovery) =
        Journal::recover(disk, root(), options, Lsn(from), |entry| entries.push(entry))?;
    Ok((journal, recovery, entries))
}

/// What a start on a copy of this disk replays.
pub fn replayed(disk: &SimDisk, from: u64) -> Vec<Bytes> {
    payloads(recover(&disk.after_kill(), from).unwrap().2)
}

/// Why recovery refuses, having replayed nothing and changed nothing.
pub fn refusal(disk: &SimDisk, from: u64) -> OpenError {
    let before = files(disk);
    let replay = |entry: Entry| panic!("replayed {entry:?} from a bad journal");
    let error = Journal::recover(Arc::new(disk.clone()), root(), OPTIONS, Lsn(from), replay);
    assert!(files(disk) == before, "recovery changed a bad journal");
    error.unwrap_err()
}

pub fn payloads(entries: Vec<Entry>) -> Vec<Bytes> {
    entries.into_iter().map(|entry| entry.payload).collect()
}

/// A group of one entry, whose index is the LSN that it will get.
pub fn group(journal: &Journal, payload: impl AsRef<[u8]>) -> CommitGroup {
    let mut group = CommitGroup::new();
    let id = EntryId { shard: 0, term: 1, index: journal.next_lsn().0 };
    group.push(id, Bytes::copy_from_slice(payload.as_ref()));
    group
}

pub fn append(journal: &mut Journal, payload: impl AsRef<[u8]>) {
    journal.append(&mut group(journal, payload)).unwrap();
}

pub fn commit(journal: &mut Journal, payload: impl AsRef<[u8]>) {
    append(journal, payload);
    journal.sync().unwrap();
}

pub fn files(disk: &SimDisk) -> BTreeMap<String, Vec<u8>> {
    let names = disk.list(root()).unwrap().into_iter().map(|entry| format!("/{}", entry.name));
    names.map(|name| (name.clone(), read_file(disk, name.as_ref()).unwrap())).collect()
}

pub fn used_bytes(disk: &SimDisk) -> u64 {
    files(disk).values().map(|bytes| bytes.len() as u64).sum()
}

pub fn holds(disk: &SimDisk, needle: &[u8]) -> bool {
    files(disk).values().any(|bytes| memchr::memmem::find(bytes, needle).is_some())
}

pub fn overwrite(disk: &SimDisk, path: &str, position: u64, bytes: &[u8]) {
    disk.open(path.as_ref(), OpenMode::Write).unwrap().write_all_at(bytes, position).unwrap();
}

pub fn power_cuts(disk: &SimDisk, count: u64) -> impl Iterator<Item = SimDisk> {
    (0..count).map(|seed| disk.after_power_cut(&mut Rng::with_seed(seed)))
}

/// Fails the next `count` operations of one kind.
pub fn fail_next(disk: &SimDisk, kind: OperationKind, mut count: usize) {
    disk.set_fault(move |operation| {
        if operation.kind != kind || count == 0 {
            return Fault::None;
        }
        count -= 1;
        Fault::Fail(ErrorKind::Other)
    });
}

/// Appends a group of these entries, and says where each lies.
pub fn append_located(
    journal: &mut Journal,
    entries: &[(EntryId, Bytes)],
) -> Result<Vec<Location>, JournalError> {
    let mut group = CommitGroup::new();
    entries.iter().for_each(|(id, payload)| group.push(*id, payload.clone()));
    journal.append(&mut group)?;
    let mut next = journal.locate(&group);
    Ok(entries.iter().map(|(_, payload)| next.advance(payload.len())).collect())
}

/// Reads from a location, as one does who has written `payload` there.
pub fn read_back(disk: &dyn Disk, at: &Location, payload: &[u8]) -> Result<Bytes, JournalError> {
    PayloadReader::new(disk).read(at, payload.len(), crc32fast::hash(payload))
}
