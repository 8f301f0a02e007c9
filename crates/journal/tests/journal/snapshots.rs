//! A snapshot is the old one or the new one, whole, or an error.

use std::path::Path;

use lowwater_disk::{OperationKind, SimDisk, replace_file};
use lowwater_journal::{Lsn, OpenError, snapshot};

use crate::support::*;

fn path() -> &'static Path {
    Path::new("/snapshot")
}

#[test]
fn a_snapshot_is_old_or_new_wherever_power_fails() {
    for step in 0..=5 {
        let disk = SimDisk::new();
        assert_eq!(snapshot::read(&disk, path()).unwrap(), None);
        snapshot::write(&disk, path(), Lsn(1), b"").unwrap();
        disk.cut_power_at(disk.operations() + step);
        let is_written = snapshot::write(&disk, path(), Lsn(2), &[2; 2000]).is_ok();
        assert_eq!(is_written, step == 5);
        for disk in power_cuts(&disk, 50) {
            let (lsn, body) = snapshot::read(&disk, path()).unwrap().unwrap();
            let found = (lsn, body.bytes);
            assert!(found == (Lsn(2), vec![2; 2000]) || (!is_written && found == (Lsn(1), vec![])));
        }
    }
}

#[test]
fn a_damaged_or_newer_snapshot_is_refused() {
    let disk = SimDisk::new();
    snapshot::write(&disk, path(), Lsn(1), b"body").unwrap();
    let mut whole = files(&disk)["/snapshot"].clone();
    let refusal = |bytes: &[u8]| {
        replace_file(&disk, path(), bytes).unwrap();
        snapshot::read(&disk, path()).unwrap_err()
    };
    for byte in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[byte] ^= 1;
        for bytes in [&flipped, &whole[..byte]] {
            assert!(refusal(bytes).to_string().starts_with("/snapshot is damaged"));
        }
    }
    whole[8] = 3;
    let crc = crc32fast::hash(&whole[..24]);
    whole[24..].copy_from_slice(&crc.to_le_bytes());
    assert!(matches!(refusal(&whole), OpenError::UnknownVersion { version: 3, .. }));
}

#[test]
fn a_failed_sync_is_fatal_and_a_full_disk_is_not() {
    let disk = SimDisk::new();
    for kind in [OperationKind::Sync, OperationKind::SyncDir] {
        fail_next(&disk, kind, 1);
        assert!(snapshot::write(&disk, path(), Lsn(1), b"old").unwrap_err().is_fatal());
    }
    let before = files(&disk);
    disk.set_capacity(100);
    let error = snapshot::write(&disk, path(), Lsn(2), &[2; 200]).unwrap_err();
    assert!(error.is_disk_full() && !error.is_fatal());
    assert_eq!(files(&disk), before);
}
