//! A torn write is cut. Damage is reported, and nothing is touched.

use std::path::Path;
use std::sync::Arc;

use lowwater_disk::{Disk, OpenMode, SimDisk, replace_file};
use lowwater_journal::{Journal, JournalError, Lsn, OpenError, Options};

use crate::support::*;

#[track_caller]
fn assert_damaged(disk: &SimDisk, file: &str, byte: u64) {
    match refusal(disk, 0) {
        OpenError::Journal(JournalError::Damaged { path, position }) => {
            assert_eq!((path.as_path(), position), (Path::new(file), byte));
        }
        other => panic!("{other}"),
    }
}

#[test]
fn a_header_that_leaves_no_room_to_count_on_is_damage_despite_its_checksum() {
    let (disk, _journal) = create(OPTIONS);
    let file = disk.open(FIRST.as_ref(), OpenMode::Write).unwrap();
    let mut header = [0; HEADER_BYTES as usize - 4];
    file.read_exact_at(&mut header, 0).unwrap();
    header[12..20].copy_from_slice(&u64::MAX.to_le_bytes());
    file.write_vectored_at(&[&header, &crc32fast::hash(&header).to_le_bytes()], 0).unwrap();
    assert_damaged(&disk, FIRST, 0);
}

#[test]
fn a_seal_that_names_any_generation_but_the_next_is_damage() {
    let (disk, mut journal) = create(OPTIONS);
    commit(&mut journal, "kept");
    let at = journal.live_bytes();
    journal.start_fresh_file().unwrap();
    let file = lowwater_disk::read_file(&disk, FIRST.as_ref()).unwrap();
    let mut seal = file[at as usize..][..44].to_vec();
    seal[24..32].copy_from_slice(&0u64.to_le_bytes());
    let crc = crc32fast::hash(&[&file[12..28], &at.to_le_bytes(), &seal].concat());
    overwrite(&disk, FIRST, at, &[&seal[..], &crc.to_le_bytes()].concat());
    assert_damaged(&disk, FIRST, at);
}

#[test]
fn a_write_torn_at_any_byte_is_cut_and_numbering_goes_on() {
    let (disk, mut journal) = create(OPTIONS);
    commit(&mut journal, "kept");
    let start = journal.live_bytes();
    append(&mut journal, [9; 100]);
    for (cut, zeros_follow) in (start..journal.live_bytes()).flat_map(|n| [(n, false), (n, true)]) {
        let disk = disk.after_kill();
        let file = disk.open(FIRST.as_ref(), OpenMode::Write).unwrap();
        file.set_size(cut).unwrap();
        file.set_size(if zeros_follow { 4096 } else { cut }).unwrap();

        let (mut journal, recovery, entries) = recover(&disk, 0).unwrap();
        assert_eq!(payloads(entries), ["kept"]);
        assert_eq!((recovery.entries, recovery.bytes, recovery.was_clean), (1, 4, false));
        assert_eq!(recovery.torn_bytes > 0, cut >= start + 4, "cut at {cut}");
        assert_eq!(journal.next_lsn(), Lsn(1));
        commit(&mut journal, "next");
        assert_eq!(replayed(&disk, 0), ["kept", "next"]);
    }
}

#[test]
fn a_flipped_bit_in_a_last_group_that_nothing_vouches_for_is_never_cut_in_silence() {
    let (disk, mut journal) = create(OPTIONS);
    commit(&mut journal, "kept");
    let start = journal.live_bytes();
    commit(&mut journal, "in doubt");
    for byte in start..journal.live_bytes() {
        let disk = disk.after_kill();
        disk.flip_bit(FIRST, byte);
        assert!(recover(&disk, 0).unwrap().1.torn_bytes > 0, "byte {byte}");
    }
}

#[test]
fn a_whole_group_after_a_torn_one_never_comes_back() {
    let (disk, mut journal) = create(OPTIONS);
    append(&mut journal, "torn");
    append(&mut journal, "lost");
    disk.flip_bit(FIRST, HEADER_BYTES + 60);
    let (mut journal, recovery, _) = recover(&disk, 0).unwrap();
    assert_eq!((recovery.entries, recovery.torn_bytes), (0, 2 * 78));
    commit(&mut journal, "same");
    assert_eq!(replayed(&disk, 0), ["same"]);
}

#[test]
fn a_flipped_bit_anywhere_that_is_vouched_for_is_reported() {
    let (disk, mut journal) = create(OPTIONS);
    let mut starts = vec![0, HEADER_BYTES];
    for payload in ["one", "two"] {
        commit(&mut journal, payload);
        starts.push(journal.live_bytes());
    }
    journal.start_fresh_file().unwrap();
    let first_bytes = journal.live_bytes() - HEADER_BYTES;
    commit(&mut journal, "three");
    let second_bytes = journal.live_bytes() - first_bytes;
    journal.mark_idle().unwrap();

    for (file, bytes, starts) in
        [(FIRST, first_bytes, &starts[..]), (SECOND, second_bytes, &starts[..2])]
    {
        for byte in 0..bytes {
            disk.flip_bit(file, byte);
            assert_damaged(&disk, file, *starts.iter().rfind(|&&start| start <= byte).unwrap());
            disk.flip_bit(file, byte);
        }
    }
    assert_eq!(replayed(&disk, 0), ["one", "two", "three"]);
}

#[test]
fn a_synced_record_of_zeros_is_damage_whatever_vouches_for_it() {
    let vouchers: [fn(&SimDisk, Journal); 4] = [
        |_, mut journal| append(&mut journal, "later"),
        |_, mut journal| journal.mark_idle().unwrap(),
        |_, journal| journal.close().unwrap(),
        |disk, _| drop(recover(disk, 0).unwrap()),
    ];
    for vouch in vouchers {
        // Longer than the window through which recovery searches.
        let (disk, mut journal) = create(Options { file_bytes: 1 << 20, ..OPTIONS });
        commit(&mut journal, vec![0; 300_000]);
        vouch(&disk, journal);
        overwrite(&disk, FIRST, HEADER_BYTES, &[0; 512]);
        assert_damaged(&disk, FIRST, HEADER_BYTES);
    }
}

#[test]
fn a_payload_cannot_pass_for_a_frame() {
    // The same salt and generation, which a client could not even know.
    let (other, mut journal) = create(OPTIONS);
    (0..3).for_each(|_| commit(&mut journal, "forged"));
    let frames = &files(&other)[FIRST][..journal.live_bytes() as usize];

    let (disk, mut journal) = create(OPTIONS);
    append(&mut journal, frames);
    overwrite(&disk, FIRST, HEADER_BYTES, &[0; 48]);
    assert!(replayed(&disk, 0).is_empty());
}

#[test]
fn any_missing_file_is_noticed() {
    let (disk, mut journal) = create(OPTIONS);
    (0..3).for_each(|_| commit(&mut journal, [1; 3000]));
    assert_eq!(files(&disk).len(), 3);
    for name in files(&disk).keys() {
        let disk = disk.after_kill();
        disk.remove_file(name.as_ref()).unwrap();
        match refusal(&disk, 0) {
            OpenError::StartsTooLate { .. } => assert_eq!(name, FIRST),
            OpenError::MissingFile { .. } => assert_ne!(name, FIRST),
            other => panic!("{other}"),
        }
    }
}

#[test]
fn an_empty_last_file_with_too_low_an_lsn_cannot_make_replay_skip_entries() {
    let (disk, mut journal) = create(OPTIONS);
    (0..2).for_each(|_| commit(&mut journal, [1; 3000]));
    let unsealed = disk.after_kill();
    journal.start_fresh_file().unwrap();
    let mut header = files(&disk)["/slot-0002.wal"][..HEADER_BYTES as usize - 4].to_vec();
    header[28..].fill(0);
    header.extend(crc32fast::hash(&header).to_le_bytes());
    replace_file(&unsealed, "/slot-0002.wal".as_ref(), &header).unwrap();
    assert!(matches!(refusal(&unsealed, 0), OpenError::StartsTooLate { .. }));
}

#[test]
fn a_journal_must_cover_the_snapshots_lsn() {
    assert!(matches!(refusal(&SimDisk::new(), 0), OpenError::StartsTooLate { .. }));
    let (disk, mut journal) = create(Options { spare_files: 0, ..OPTIONS });
    (0..3).for_each(|_| commit(&mut journal, [1; 3000]));
    journal.release(Lsn(2)).unwrap();
    assert!(matches!(refusal(&disk, 1), OpenError::StartsTooLate { from: Lsn(1), .. }));
    assert!(matches!(refusal(&disk, 4), OpenError::EndsTooEarly { end: Lsn(3), .. }));
    assert_eq!((replayed(&disk, 2).len(), replayed(&disk, 3).len()), (1, 0));
}

#[test]
fn a_copied_file_or_a_newer_format_is_refused() {
    let (disk, _) = create(OPTIONS);
    let mut bytes = files(&disk)[FIRST].clone();
    replace_file(&disk, SECOND.as_ref(), &bytes).unwrap();
    assert!(matches!(refusal(&disk, 0), OpenError::DuplicateFile { generation: 1, .. }));

    bytes[8] = 2;
    let crc = crc32fast::hash(&bytes[..36]);
    bytes[36..40].copy_from_slice(&crc.to_le_bytes());
    replace_file(&disk, SECOND.as_ref(), &bytes).unwrap();
    assert!(matches!(refusal(&disk, 0), OpenError::UnknownVersion { version: 2, .. }));
}

#[test]
fn creating_never_destroys_entries() {
    let (disk, journal) = create(OPTIONS);
    journal.close().unwrap();
    let (mut journal, ..) = recover(&disk, 0).unwrap();
    assert!(!Journal::has_entries(&disk, root()).unwrap());
    commit(&mut journal, "precious");
    let create = || Journal::create(Arc::new(disk.clone()), root(), OPTIONS).unwrap_err();
    assert!(matches!(create(), OpenError::NotEmpty { .. }));
    disk.flip_bit(SECOND, 3);
    assert!(create().to_string().starts_with("/slot-0001.wal is damaged at byte 0"));
    disk.flip_bit(SECOND, 3);

    journal.start_fresh_file().unwrap();
    journal.release(Lsn(1)).unwrap();
    journal.erase_released().unwrap();
    assert!(Journal::has_entries(&disk, root()).unwrap(), "released entries count too");
}

#[test]
fn damage_to_the_end_of_one_file_and_the_header_of_the_next_is_no_torn_write() {
    for (begins_with_a_mark, loses_last_group) in [(false, false), (false, true), (true, false)] {
        let (disk, mut journal) = create(OPTIONS);
        append(&mut journal, "first");
        let seal = journal.live_bytes();
        journal.start_fresh_file().unwrap();
        if begins_with_a_mark {
            journal.mark_idle().unwrap();
        }
        commit(&mut journal, [7; 1000]);
        let from = if loses_last_group { HEADER_BYTES } else { seal };
        overwrite(&disk, FIRST, from, &[0; 512]);
        for byte in 0..HEADER_BYTES {
            disk.flip_bit(SECOND, byte);
            assert_damaged(&disk, SECOND, 0);
            disk.flip_bit(SECOND, byte);
        }
        // A whole sector takes the group's frame too, and leaves only the mark that vouches for it.
        journal.mark_idle().unwrap();
        for filler in [0, 0xff] {
            overwrite(&disk, SECOND, 0, &[filler; 512]);
            assert_damaged(&disk, SECOND, 0);
        }
    }
}

#[test]
fn a_spare_whose_header_was_written_in_part_is_no_damage_whatever_it_held() {
    // The frames of a journal that got further, as a payload.
    let (other, mut journal) = create(OPTIONS);
    (0..9).for_each(|_| commit(&mut journal, "forged"));
    let frames = &files(&other)[FIRST][..journal.live_bytes() as usize];

    let (disk, mut journal) = create(OPTIONS);
    commit(&mut journal, frames);
    journal.start_fresh_file().unwrap();
    journal.release(Lsn(1)).unwrap();
    let killed = disk.after_kill();
    commit(&mut journal, "never");
    journal.start_fresh_file().unwrap();
    let prepared = &files(&disk)[FIRST][..184];
    for (first_try, second_try) in
        [0, 41, 60, 184].into_iter().flat_map(|n| (0..40).map(move |m| (n, m)))
    {
        let disk = killed.after_kill();
        overwrite(&disk, FIRST, 0, &prepared[..first_try]);
        overwrite(&disk, FIRST, 0, &files(&other)[FIRST][..second_try]);
        disk.flip_bit(FIRST, HEADER_BYTES - 1);
        assert!(replayed(&disk, 1).is_empty(), "{first_try} bytes, then {second_try}");
    }
}
