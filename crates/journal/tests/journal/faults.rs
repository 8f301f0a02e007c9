//! Writes that fail, syncs that fail, and a disk that fills.

use lowwater_disk::{Disk, OpenMode, OperationKind};
use lowwater_journal::{JournalError, Lsn, Options};

use crate::support::*;

#[test]
fn a_failed_write_neither_comes_back_nor_displaces_a_later_group() {
    // With two failures, the first attempt to wipe the frame fails as well.
    for failures in [1, 2] {
        let (disk, mut journal) = create(OPTIONS);
        commit(&mut journal, "first");
        // A failed write may have stored all of its bytes. Here it has.
        let (twin, mut unharmed) = create(OPTIONS);
        commit(&mut unharmed, "first");
        append(&mut unharmed, [b'x'; 600]);
        overwrite(&disk, FIRST, 0, &files(&twin)[FIRST]);

        fail_next(&disk, OperationKind::Write, failures);
        let error = journal.append(&mut group(&journal, [b'x'; 600])).unwrap_err();
        assert!(!error.is_fatal() && !error.is_disk_full());
        assert_eq!(journal.next_lsn(), Lsn(1));
        append(&mut journal, [b'y'; 600]);
        append(&mut journal, "last");
        let written = [&b"first"[..], &[b'y'; 600], b"last"];
        assert_eq!(replayed(&disk, 0), written);
        for disk in power_cuts(&disk, 200) {
            let found = replayed(&disk, 0);
            assert_eq!(found, written[..found.len().max(1)]);
        }
    }
}

#[test]
fn a_failed_sync_is_never_retried() {
    let (disk, mut journal) = create(OPTIONS);
    append(&mut journal, "doubtful");
    fail_next(&disk, OperationKind::Sync, 1);
    let error = journal.sync().unwrap_err();
    assert!(error.is_fatal() && error.to_string().contains(FIRST));
    assert_eq!(journal.durable_lsn(), Lsn(0));

    let operations = disk.operations();
    for result in [
        journal.sync(),
        journal.append(&mut group(&journal, "more")),
        journal.mark_idle(),
        journal.start_fresh_file(),
        journal.release(Lsn(1)),
        journal.erase_released(),
        journal.close(),
    ] {
        assert!(matches!(result, Err(error @ JournalError::Poisoned { .. }) if error.is_fatal()));
    }
    assert_eq!(disk.operations(), operations);
}

#[test]
fn what_is_replayed_after_a_failed_sync_is_really_on_the_drive() {
    let (disk, mut journal) = create(OPTIONS);
    append(&mut journal, [5; 2000]);
    fail_next(&disk, OperationKind::Sync, 1);
    journal.sync().unwrap_err();
    let disk = disk.after_kill();
    assert_eq!(recover(&disk, 0).unwrap().1.entries, 1);
    power_cuts(&disk, 20).for_each(|disk| assert_eq!(replayed(&disk, 0).len(), 1));
}

#[test]
fn a_full_disk_refuses_a_group_and_writes_resume_by_themselves() {
    let (disk, mut journal) = create(OPTIONS);
    disk.set_capacity(1000);
    commit(&mut journal, "fits");
    let error = journal.append(&mut group(&journal, [1; 2000])).unwrap_err();
    assert!(error.is_disk_full() && !error.is_fatal());
    let message = error.to_string();
    assert!(message.contains(FIRST) && message.contains("free some space"), "{message}");
    commit(&mut journal, "small");
    disk.set_capacity(10_000);
    commit(&mut journal, [1; 2000]);
    assert_eq!(replayed(&disk, 0), [&b"fits"[..], b"small", &[1; 2000]]);
}

#[test]
fn the_room_that_is_promised_is_there_on_a_full_disk() {
    let (disk, mut journal) = create(OPTIONS);
    (0..2).for_each(|_| commit(&mut journal, [1; 3000]));
    journal.start_fresh_file().unwrap();
    journal.release(Lsn(2)).unwrap();
    disk.set_capacity(used_bytes(&disk));
    assert_eq!(journal.room_bytes(), 2 * (4096 - 184));

    // Each group is an eighth of a file's room.
    (0..16).for_each(|_| commit(&mut journal, [2; 489 - 74]));
    assert_eq!(journal.room_bytes(), 0);
    assert!(journal.append(&mut group(&journal, "x")).unwrap_err().is_disk_full());
    journal.mark_idle().unwrap();
    journal.close().unwrap();
}

#[test]
fn a_journal_opens_on_a_full_disk() {
    let (disk, mut journal) = create(Options { spare_files: 0, ..OPTIONS });
    commit(&mut journal, "old");
    disk.set_capacity(used_bytes(&disk));
    assert_eq!(disk.space(root()).unwrap().free_bytes, 0);
    let (mut journal, recovery, _) = recover(&disk, 0).unwrap();
    assert_eq!((recovery.entries, journal.room_bytes()), (1, 0));
    assert!(journal.append(&mut group(&journal, "new")).unwrap_err().is_disk_full());
    disk.set_capacity(10_000);
    commit(&mut journal, "new");
    assert_eq!(replayed(&disk, 0), ["old", "new"]);
}

#[test]
fn a_header_that_a_failed_write_spoiled_does_not_come_back_after_a_start() {
    let (disk, mut journal) = create(OPTIONS);
    commit(&mut journal, "released");
    journal.start_fresh_file().unwrap();
    journal.release(Lsn(1)).unwrap();
    commit(&mut journal, "kept");
    let killed = disk.after_kill();
    // A roll got as far as the next header, and its retry spoiled that in the cache alone.
    journal.start_fresh_file().unwrap();
    let unfinished = killed.open("/slot-0009.wal".as_ref(), OpenMode::Create).unwrap();
    unfinished.write_all_at(&files(&disk)[FIRST][..HEADER_BYTES as usize], 0).unwrap();
    unfinished.sync().unwrap();
    unfinished.write_all_at(b"?", 0).unwrap();

    recover(&killed, 1).unwrap();
    for disk in power_cuts(&killed, 20) {
        assert_eq!(replayed(&disk, 1), ["kept"]);
    }
}
