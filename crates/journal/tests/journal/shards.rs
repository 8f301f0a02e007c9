//! Reading an entry back, and superseding a shard's suffix.

use std::sync::Arc;

use lowwater_journal::{CommitGroup, Earlier, Entry, EntryId, Journal, JournalError, Lsn, Options};

use crate::support::*;

fn write(journal: &mut Journal, entries: &[(u16, u64, &'static str)]) {
    let mut group = CommitGroup::new();
    for &(shard, index, payload) in entries {
        group.push(EntryId { shard, term: 1, index }, payload.into());
    }
    journal.append(&mut group).unwrap();
}

#[test]
fn a_later_entry_supersedes_its_index_and_all_after_it() {
    let (disk, mut journal) = create(OPTIONS);
    write(&mut journal, &[(1, 1, "a"), (1, 2, "old"), (2, 2, "other"), (1, 3, "old")]);
    journal.start_fresh_file().unwrap();
    write(&mut journal, &[(1, 4, "old"), (1, 2, "b"), (1, 3, "old"), (1, 3, "c")]);

    let (recovered, recovery, entries) = recover(&disk.after_kill(), 0).unwrap();
    assert_eq!(entries.iter().map(|entry| entry.lsn.0).collect::<Vec<_>>(), [0, 2, 5, 7]);
    assert_eq!((recovery.entries, recovered.next_lsn()), (4, Lsn(8)));
    assert_eq!(payloads(entries), ["a", "other", "b", "c"]);
}

#[test]
fn an_entry_that_was_torn_supersedes_nothing() {
    let (disk, mut journal) = create(OPTIONS);
    write(&mut journal, &[(0, 1, "a"), (0, 2, "b")]);
    write(&mut journal, &[(0, 1, "torn")]);
    disk.flip_bit(FIRST, journal.live_bytes() - 1);
    assert_eq!(replayed(&disk, 0), ["a", "b"]);
}

#[test]
fn a_read_looks_only_at_its_entry_and_reports_damage_there() {
    let (disk, mut journal) = create(Options { file_bytes: 8 << 20, ..OPTIONS });
    let entry = |n: u8| (EntryId { shard: n.into(), term: 1, index: 0 }, vec![n; 100_000].into());
    let entries = Vec::from_iter((0..30).map(entry));
    let locations = append_located(&mut journal, &entries).unwrap();
    disk.flip_bit(FIRST, 1000);
    let read = |n: usize| read_back(&disk, &locations[n], &entries[n].1);
    assert!((1..30).all(|n| read(n).unwrap() == entries[n].1));
    assert!(matches!(read(0), Err(JournalError::Damaged { position: HEADER_BYTES..1000, .. })));
}

#[test]
fn a_recovery_says_where_each_entry_lies() {
    let (disk, mut journal) = create(OPTIONS);
    write(&mut journal, &[(1, 1, "a"), (2, 1, ""), (1, 2, "longer")]);
    journal.start_fresh_file().unwrap();
    write(&mut journal, &[(2, 2, "b")]);
    let (disk, mut found) = (Arc::new(disk.after_kill()), Vec::new());
    let replay = |entry: Entry, at| found.push(read_back(&*disk, &at, &entry.payload).unwrap());
    Journal::recover_with(
        disk.clone(),
        root(),
        OPTIONS,
        Lsn(0),
        Earlier::Reused,
        |_| Ok(()),
        replay,
    )
    .unwrap();
    assert_eq!(found, ["a", "", "longer", "b"]);
}
