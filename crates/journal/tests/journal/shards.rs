//! Reading a shard by index, and superseding its suffix.

use lowwater_journal::{EntryId, Group, Journal, JournalError, Lsn, Options};

use crate::support::*;

fn write(journal: &mut Journal, entries: &[(u16, u64, &'static str)]) {
    let mut group = Group::new();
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
    for journal in [journal, recovered] {
        assert_eq!(payloads(journal.read(1, 0..9).unwrap()), ["a", "b", "c"]);
        assert_eq!(payloads(journal.read(1, 2..3).unwrap()), ["b"]);
        assert_eq!(payloads(journal.read(2, 0..9).unwrap()), ["other"]);
        assert_eq!(
            (journal.read(1, 4..9).unwrap(), journal.read(3, 0..9).unwrap()),
            (vec![], vec![])
        );
    }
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
fn a_read_looks_only_near_its_entries_and_reports_damage_there() {
    let (disk, mut journal) = create(Options { file_bytes: 8 << 20, ..OPTIONS });
    (0..30).for_each(|n| append(&mut journal, vec![n; 100_000]));
    disk.flip_bit(FIRST, 1000);
    let found = journal.read(0, 15..28).unwrap();
    assert!(found.iter().map(|entry| entry.payload[99_999]).eq(15..28));
    let error = journal.read(0, 0..1).unwrap_err();
    assert!(matches!(error, JournalError::Damaged { position: HEADER_BYTES, .. }));
}
