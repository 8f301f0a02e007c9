//! What the journal costs in files, bytes and calls, and what it leaves in them.

use lowwater_disk::replace_file;
use lowwater_journal::{CommitGroup, Lsn, Options};

use crate::support::*;

const LARGE_FILES: Options = Options { file_bytes: 64 << 20, ..OPTIONS };

#[test]
fn a_small_commit_is_one_write_and_one_sync_and_idling_is_free() {
    let (disk, mut journal) = create(LARGE_FILES);
    commit(&mut journal, "fills ahead");
    let before = disk.operations();
    commit(&mut journal, "small");
    assert_eq!(disk.operations() - before, 2);
    for _ in 0..3 {
        journal.append(&mut CommitGroup::new()).unwrap();
        journal.sync().unwrap();
        journal.mark_idle().unwrap();
    }
    assert_eq!(disk.operations() - before, 3);
}

#[test]
fn only_small_groups_get_zeros_written_ahead() {
    let (disk, mut journal) = create(LARGE_FILES);
    assert!(used_bytes(&disk) < 512);
    commit(&mut journal, vec![1; 100_000]);
    assert!(used_bytes(&disk) < 101_000);
    commit(&mut journal, "small");
    assert_eq!(journal.room_bytes(), 1 << 20);
    assert!(used_bytes(&disk) < 101_000 + (1 << 20));
}

#[test]
fn files_are_reused_and_their_old_frames_stay_dead() {
    let (disk, mut journal) = create(OPTIONS);
    for lsn in 0..100 {
        commit(&mut journal, [lsn as u8; 900]);
        journal.release(Lsn(lsn)).unwrap();
        let (_, recovery, entries) = recover(&disk.after_kill(), lsn).unwrap();
        assert_eq!(payloads(entries), [&[lsn as u8; 900][..]]);
        assert_eq!(recovery.torn_bytes, 0);
        assert!(journal.live_bytes() <= 4096);
    }
    assert_eq!((files(&disk).len(), disk.open_files()), (2, 1));
}

#[test]
fn only_whole_files_are_released_and_few_are_kept() {
    let (disk, mut journal) = create(OPTIONS);
    (0..12).for_each(|_| commit(&mut journal, [1; 1500]));
    journal.release(Lsn(9)).unwrap();
    assert_eq!(journal.first_lsn(), Lsn(8));
    assert_eq!(files(&disk).len(), 2 + OPTIONS.spare_files);
}

#[test]
fn an_oversized_group_gets_a_file_to_itself_which_is_not_kept() {
    let (disk, mut journal) = create(OPTIONS);
    let written = [&b"before"[..], &[7; 10_000], b"after"];
    written.iter().for_each(|payload| commit(&mut journal, payload));
    assert_eq!(replayed(&disk, 0), written);
    assert_eq!(files(&disk).len(), 3);
    journal.release(Lsn(2)).unwrap();
    assert!(!files(&disk).contains_key(SECOND));
}

#[test]
fn only_a_close_counts_as_clean() {
    let (disk, mut journal) = create(OPTIONS);
    append(&mut journal, "a");
    journal.mark_idle().unwrap();
    assert!(!recover(&disk.after_kill(), 0).unwrap().1.was_clean);
    journal.close().unwrap();
    for disk in power_cuts(&disk, 20) {
        assert!(recover(&disk, 0).unwrap().1.was_clean);
        assert!(!recover(&disk, 0).unwrap().1.was_clean, "the second life was never closed");
    }
}

#[test]
fn erasing_leaves_no_byte_of_an_earlier_payload() {
    for (later_groups, restart) in (0..5).flat_map(|n| [(n, false), (n, true)]) {
        let (disk, mut journal) = create(OPTIONS);
        (0..5).for_each(|_| commit(&mut journal, [b's'; 3800]));
        journal.release(Lsn(3)).unwrap();
        journal.start_fresh_file().unwrap();
        // Work goes on during the checkpoint, and rolls into more reused files.
        (0..later_groups).for_each(|_| commit(&mut journal, [b'n'; 1500]));
        if restart {
            journal = recover(&disk, 5).unwrap().0;
        }
        journal.release(Lsn(5)).unwrap();
        assert!(holds(&disk, b"ssss"));
        journal.erase_released().unwrap();
        commit(&mut journal, "goes on");
        for disk in power_cuts(&disk, 20) {
            assert!(!holds(&disk, b"ssss"), "{later_groups} later groups, restart: {restart}");
            assert_eq!(replayed(&disk, 5).len(), later_groups + 1);
        }
    }
}

#[test]
fn other_files_in_the_directory_are_left_alone() {
    let (disk, mut journal) = create(OPTIONS);
    let names = ["/snapshot.tmp", "/slot-1.wal", "/slot-0000.wal.bak"];
    names.iter().for_each(|name| replace_file(&disk, name.as_ref(), b"not ours").unwrap());
    commit(&mut journal, "a");
    let (mut journal, ..) = recover(&disk, 0).unwrap();
    journal.release(Lsn(1)).unwrap();
    journal.erase_released().unwrap();
    assert!(names.iter().all(|name| files(&disk)[*name] == b"not ours"));
}
