//! The simulated disk loses what a real one may lose, and nothing else.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use lowwater_disk::{
    Disk, DiskFile, Fault, OpenMode, OperationKind, SimDisk, Staging, create_dir_durably,
    ignores_case, read_file, replace_file,
};

fn path(text: &str) -> &Path {
    Path::new(text)
}

/// A disk with one durable file, `/f`.
fn disk_with(bytes: &[u8]) -> (SimDisk, Arc<dyn DiskFile>) {
    let disk = SimDisk::new();
    replace_file(&disk, path("/f"), bytes).unwrap();
    let file = disk.open(path("/f"), OpenMode::Write).unwrap();
    (disk, file)
}

fn contents(disk: &SimDisk) -> Vec<u8> {
    read_file(disk, path("/f")).unwrap()
}

fn names(disk: &SimDisk, dir: &str) -> String {
    disk.list(path(dir)).unwrap().into_iter().map(|entry| entry.name).collect()
}

/// Everything that `look` sees over many power cuts.
fn outcomes<T: Ord>(disk: &SimDisk, look: impl Fn(&SimDisk) -> T) -> Vec<T> {
    let cuts = (0..500).map(|seed| look(&disk.after_power_cut(&mut Rng::with_seed(seed))));
    cuts.collect::<BTreeSet<_>>().into_iter().collect()
}

#[test]
fn any_version_of_each_unsynced_sector_may_survive() {
    let (disk, file) = disk_with(&[0; 1024]);
    file.write_all_at(&[1; 1024], 0).unwrap();
    file.write_all_at(&[2; 512], 0).unwrap();
    let sectors = |disk: &SimDisk| {
        let bytes = contents(disk);
        assert_eq!(bytes, [[bytes[0]; 512], [bytes[512]; 512]].concat());
        (bytes[0], bytes[512])
    };
    assert_eq!(outcomes(&disk, sectors), [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1)]);
    file.sync().unwrap();
    assert_eq!(outcomes(&disk, sectors), [(2, 1)]);
}

#[test]
fn an_unsynced_length_lies_between_the_old_and_the_new() {
    let (disk, file) = disk_with(b"ab");
    file.write_all_at(b"cde", 2).unwrap();
    assert_eq!(outcomes(&disk, |disk| contents(disk).len()), [2, 3, 4, 5]);
    assert_eq!(outcomes(&disk, |disk| contents(disk).starts_with(b"ab")), [true]);
    file.set_size(1).unwrap();
    file.set_size(2).unwrap();
    file.sync().unwrap();
    assert_eq!(outcomes(&disk, contents), [b"a\0"]);
}

#[test]
fn names_are_durable_only_once_their_directory_is_synced() {
    let (disk, _) = disk_with(b"");
    disk.open(path("/a"), OpenMode::Create).unwrap().sync().unwrap();
    disk.remove_file(path("/f")).unwrap();
    assert_eq!(outcomes(&disk, |disk| names(disk, "/")), ["", "a", "af", "f"]);
    disk.sync_dir(path("/")).unwrap();
    assert_eq!(outcomes(&disk, |disk| names(disk, "/")), ["a"]);
}

#[test]
fn a_renamed_file_has_exactly_one_name() {
    let (disk, _) = disk_with(b"");
    create_dir_durably(&disk, path("/d")).unwrap();
    disk.rename(path("/f"), path("/g")).unwrap();
    disk.rename(path("/g"), path("/d/h")).unwrap();
    let both = |disk: &SimDisk| names(disk, "/") + "/" + &names(disk, "/d");
    assert_eq!(outcomes(&disk, both), ["d/h", "df/", "dg/"]);
}

#[test]
fn a_replaced_file_is_old_or_new_wherever_power_fails() {
    for step in 0..=5 {
        let (disk, _) = disk_with(&[1; 2000]);
        disk.cut_power_at(disk.operations() + step);
        let replaced = replace_file(&disk, path("/f"), &[2; 3000]).is_ok();
        assert_eq!((replaced, disk.has_lost_power()), (step == 5, step < 5));
        for bytes in outcomes(&disk, contents) {
            assert!(bytes == [2; 3000] || (!replaced && bytes == [1; 2000]), "step {step}");
        }
    }
}

#[test]
fn a_kill_keeps_the_cache_unsynced_and_frees_the_locks() {
    let (disk, file) = disk_with(b"a");
    let _guard = disk.lock(path("/")).unwrap();
    file.write_all_at(b"b", 0).unwrap();
    let next = disk.after_kill();
    file.write_all_at(b"c", 0).unwrap();
    assert_eq!((contents(&next), next.open_files()), (b"b".to_vec(), 0));
    assert!(next.lock(path("/")).is_ok());
    assert_eq!(outcomes(&next, contents), [b"a", b"b"]);
}

#[test]
fn a_failed_or_skipped_sync_leaves_the_data_at_risk() {
    for (fault, survivor) in [(Fault::Fail(ErrorKind::Other), b"a"), (Fault::Skip, b"b")] {
        let (disk, file) = disk_with(b"a");
        file.write_all_at(b"b", 0).unwrap();
        disk.set_fault(move |op| if op.kind == OperationKind::Sync { fault } else { Fault::None });
        assert_eq!(file.sync().is_ok(), fault == Fault::Skip);
        assert_eq!(outcomes(&disk, contents)[0], b"a");

        disk.set_fault(|_| Fault::None);
        file.sync().unwrap();
        assert_eq!(contents(&disk), b"b");
        assert_eq!(outcomes(&disk, contents), [survivor]);
    }
}

#[test]
fn space_returns_when_the_name_and_the_last_mapping_are_gone() {
    let (disk, file) = disk_with(b"abc");
    disk.set_capacity(5);
    assert_eq!(file.write_all_at(b"defg", 3).unwrap_err().kind(), ErrorKind::StorageFull);
    let mapping = file.map().unwrap();
    assert_eq!((&mapping[..], disk.open_files()), (&b"abcde"[..], 2));
    drop(file);
    disk.remove_file(path("/f")).unwrap();
    assert_eq!(disk.space(path("/")).unwrap().free_bytes, 0);
    drop(mapping);
    assert_eq!((disk.space(path("/")).unwrap().free_bytes, disk.open_files()), (5, 0));
}

#[test]
fn a_flipped_bit_stays_flipped() {
    let (disk, _) = disk_with(&[0, 0]);
    disk.flip_bit("/f", 1);
    assert_eq!(contents(&disk), [0, 1]);
    assert_eq!(outcomes(&disk, contents), [[0, 1]]);
}

#[test]
fn a_disk_that_ignores_case_is_found_out_and_takes_no_pair_of_names() {
    for (disk, ignores) in [(SimDisk::new(), false), (SimDisk::ignoring_case(), true)] {
        let staging = Staging::begin(Arc::new(disk.clone()), path("/data")).unwrap();
        assert_eq!(ignores_case(&disk, &staging.topics()), ignores);
        assert!(staging.check_distinct(["a-0", "a-0", "A-1"]).is_ok());
        assert_eq!(staging.check_distinct(["a-0", "b-0", "A-0"]).is_err(), ignores);

        let made = ["a-0", "A-0"].map(|name| disk.create_dir(&staging.topics().join(name)).is_ok());
        assert_eq!(made, [true, !ignores]);
        assert_eq!(ignores_case(&disk, &staging.topics()), ignores);
    }
}
