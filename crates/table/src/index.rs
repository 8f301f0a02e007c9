//! A snapshot, and the changes since, newest on top.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use lowwater_disk::Disk;
use lowwater_record::Offset;

use crate::Snapshot;

/// Sorts as its bytes do. Most comparisons end at the prefix, and so never follow the pointer.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    prefix: [u64; 2],
    bytes: Box<[u8]>,
}

impl From<&[u8]> for Key {
    fn from(bytes: &[u8]) -> Self {
        let word =
            |start: usize| std::array::from_fn(|at| bytes.get(start + at).copied().unwrap_or(0));
        Self { prefix: [0, 8].map(word).map(u64::from_be_bytes), bytes: bytes.into() }
    }
}

/// `None` is a key that was deleted.
type Changes = BTreeMap<Key, Option<Offset>>;
type Entry<'a> = (&'a [u8], Option<Offset>);

/// With fewer changes than this, replaying them costs less than a snapshot does.
const MIN_CHANGES: u64 = 1024;

/// Both in key order. Where they share a key, `newer` wins.
fn overlay<'a>(
    older: impl Iterator<Item = Entry<'a>>,
    newer: &'a Changes,
    from: &[u8],
) -> impl Iterator<Item = Entry<'a>> {
    let newer = newer.range(Key::from(from)..);
    let (mut older, mut newer) =
        (older.peekable(), newer.map(|(key, offset)| (&*key.bytes, *offset)).peekable());
    std::iter::from_fn(move || match newer.peek() {
        Some(&(key, _)) => older.next_if(|(old, _)| *old < key).or_else(|| {
            older.next_if(|(old, _)| *old == key);
            newer.next()
        }),
        None => older.next(),
    })
}

fn live<'a>(
    entries: impl Iterator<Item = Entry<'a>>,
    low: Offset,
) -> impl Iterator<Item = (&'a [u8], Offset)> {
    entries.filter_map(move |(key, offset)| Some((key, offset.filter(|offset| *offset >= low)?)))
}

/// The keys of one partition.
#[derive(Default)]
pub struct Index {
    snapshot: Snapshot,
    /// On their way into the next snapshot.
    merging: Arc<Changes>,
    changes: Changes,
    next_offset: Offset,
}

/// The next snapshot, to be written while the index goes on being used.
pub struct Merge {
    snapshot: Snapshot,
    changes: Arc<Changes>,
    covered: Offset,
}

impl Merge {
    /// Writes it durably, without the keys whose values are below `low`.
    pub fn write(self, disk: &dyn Disk, path: &Path, low: Offset) -> io::Result<Snapshot> {
        let older = self.snapshot.entries_from(&[]).map(|(key, offset)| (key, Some(offset)));
        Snapshot::write(
            disk,
            path,
            live(overlay(older, &self.changes, &[]), low),
            [self.covered, low],
        )?;
        Snapshot::open(disk, path)
    }
}

impl Index {
    /// An index that goes on from a snapshot.
    pub fn new(snapshot: Snapshot) -> Self {
        Self { next_offset: snapshot.covered, snapshot, ..Self::default() }
    }

    /// The first offset that it has not seen.
    pub fn next_offset(&self) -> Offset {
        self.next_offset
    }

    /// Where a start would have to replay from.
    pub fn saved_until(&self) -> Offset {
        self.snapshot.covered
    }

    /// Takes in the next records: each key, with its offset unless it is a tombstone.
    pub fn extend<'a>(&mut self, records: impl Iterator<Item = Entry<'a>>, next_offset: Offset) {
        let mut records = Vec::from_iter(records.map(|(key, offset)| (Key::from(key), offset)));
        // In order, each insertion finds most of its path in the cache. A key's records keep theirs.
        records.sort_by(|a, b| a.0.cmp(&b.0));
        self.changes.extend(records);
        self.next_offset = next_offset;
    }

    /// The live keys from `from` on, in order. A key whose value is below `low` is gone.
    pub fn keys_from<'a>(
        &'a self,
        from: &'a [u8],
        low: Offset,
    ) -> impl Iterator<Item = (&'a [u8], Offset)> {
        let saved = self.snapshot.entries_from(from).map(|(key, offset)| (key, Some(offset)));
        live(overlay(overlay(saved, &self.merging, from), &self.changes, from), low)
    }

    /// The offset of a key's latest value.
    pub fn get(&self, key: &[u8], low: Offset) -> Option<Offset> {
        let saved =
            || self.snapshot.entries_from(key).next().filter(|it| it.0 == key).map(|it| it.1);
        let wanted = Key::from(key);
        let changed = self.changes.get(&wanted).or_else(|| self.merging.get(&wanted));
        changed.copied().unwrap_or_else(saved).filter(|offset| *offset >= low)
    }

    /// Whether the unsaved records number more than one in `share` of the saved keys.
    pub fn is_behind_by(&self, share: u64) -> bool {
        self.next_offset.distance_from(self.snapshot.covered)
            >= MIN_CHANGES.max(self.snapshot.len / share)
    }

    /// Whether the snapshot may have keys whose records went when the mark rose to `low`.
    pub fn has_keys_below(&self, low: Offset) -> bool {
        self.snapshot.len > 0 && self.snapshot.low < low
    }

    /// Begins the next snapshot. If the last one failed, its changes are in this one too.
    pub fn begin_merge(&mut self) -> Merge {
        Arc::make_mut(&mut self.merging).append(&mut self.changes);
        Merge {
            snapshot: self.snapshot.clone(),
            changes: self.merging.clone(),
            covered: self.next_offset,
        }
    }

    /// Takes up the snapshot that the last merge wrote.
    pub fn finish_merge(&mut self, snapshot: Snapshot) {
        (self.snapshot, self.merging) = (snapshot, Arc::default());
    }
}
