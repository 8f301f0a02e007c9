//! The same life on the operating system's files.

use std::sync::Arc;

use bytes::Bytes;
use lowwater_disk::RealDisk;
use lowwater_journal::{CommitGroup, EntryId, Journal, Lsn, snapshot};

use crate::support::*;

#[test]
fn a_snapshot_and_the_journal_after_it_give_everything_back() {
    let dir = tempfile::tempdir().unwrap();
    let (dir, path) = (dir.path(), dir.path().join("snapshot"));
    let mut journal = Journal::create(Arc::new(RealDisk), dir, OPTIONS).unwrap();
    for n in 0..20 {
        commit(&mut journal, [n; 1000]);
        snapshot::write(&RealDisk, &path, Lsn(n as u64 / 2), b"state").unwrap();
        journal.release(Lsn(n as u64 / 2)).unwrap();
    }
    journal.erase_released().unwrap();
    journal.close().unwrap();

    let (from, body) = snapshot::read(&RealDisk, &path).unwrap().unwrap();
    let mut found = Vec::new();
    let replay = |entry: lowwater_journal::Entry| found.push(entry.payload[999]);
    let (_, recovery) = Journal::recover(Arc::new(RealDisk), dir, OPTIONS, from, replay).unwrap();
    assert_eq!((&body.bytes[..], recovery.was_clean), (&b"state"[..], true));
    assert_eq!(found, Vec::from_iter(9..20));
}

#[test]
fn a_group_may_have_more_pieces_than_one_system_call_takes() {
    let dir = tempfile::tempdir().unwrap();
    let mut journal = Journal::create(Arc::new(RealDisk), dir.path(), OPTIONS).unwrap();
    let sizes = [5000, 0, 4096, 4096, 10].into_iter().cycle().take(1001);
    let written: Vec<Bytes> = sizes.enumerate().map(|(n, len)| vec![n as u8; len].into()).collect();
    let mut group = CommitGroup::new();
    group.push(EntryId { shard: 3, term: 1, index: 0 }, vec![1; 9000].into());
    group.clear();
    for (payload, index) in written.iter().zip(0..) {
        group.push(EntryId { shard: 3, term: 1, index }, payload.clone());
    }
    journal.append(&mut group).unwrap();
    assert_eq!(journal.live_bytes(), HEADER_BYTES + group.bytes());
    let mut next = journal.locate(&group);
    for payload in written {
        assert!(read_back(&RealDisk, &next.advance(payload.len()), &payload).unwrap() == payload);
    }
}

#[test]
fn a_missing_directory_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let error = Journal::create(Arc::new(RealDisk), &dir.path().join("gone"), OPTIONS).unwrap_err();
    assert!(error.to_string().contains("gone: No such file or directory"), "{error}");
}
