//! Each kind of damage is named, and repaired at the least cost.

use lowwater_disk::{Disk, SimDisk, read_file, replace_file};

use crate::dump::rows;
use crate::files::*;
use crate::formats::{open, version_1};
use crate::sim::*;

/// Each holds batches of one record and 69 bytes: three, three, and the rest.
const FIRST: &str = "topics/plain-0/00000000000000000000.log";
const SECOND_LOG: &str = "topics/plain-0/00000000000000000003.log";
const ACTIVE: &str = "topics/plain-0/00000000000000000006.log";
const SNAPSHOT: &str = "journal/snapshot";

/// The fixture after a start and a clean stop.
async fn stopped() -> SimDisk {
    let node = open(version_1()).await.unwrap();
    node.close().await.unwrap();
    plant(&tree(&node.disk))
}

async fn listing(node: &Node) -> String {
    let contents = node.contents("plain", 0).await.unwrap();
    Vec::from_iter(contents.iter().map(|(offset, word)| format!("{offset}{word}"))).join(" ")
}

fn damage_journal_at(disk: &SimDisk, word: &[u8]) {
    for (path, bytes) in tree(disk).iter().filter(|(it, _)| it.starts_with(path("journal"))) {
        let found = bytes.as_ref().and_then(|it| it.windows(word.len()).position(|it| it == word));
        found.inspect(|at| disk.flip_bit(path, *at as u64));
    }
}

/// Cuts power at each step of the repair, repairs again, and gives the broker after a whole one.
async fn mend(disk: &SimDisk, fault: &str, left: &str) -> Node {
    assert!(faults(disk).contains(fault), "{}", faults(disk));
    for step in 0.. {
        let disk = disk.after_kill();
        disk.cut_power_at(disk.operations() + step);
        let is_whole = repair(&disk).is_ok();
        let disk = disk.after_power_cut(&mut fastrand::Rng::with_seed(step));
        assert!(repair(&disk).unwrap().is_none() || !is_whole);
        assert_eq!(faults(&disk), "", "step {step}");
        let node = open(disk).await.unwrap();
        assert_eq!(listing(&node).await, left, "step {step}");
        assert_eq!(node.words("txn", 0).await, "committed", "step {step}");
        if is_whole {
            return node;
        }
        node.close().await.unwrap();
    }
    unreachable!()
}

#[tokio::test(start_paused = true)]
async fn a_directory_in_use_is_refused() {
    let node = Node::start(&[]).await;
    assert!(verify(&node.disk).unwrap_err().to_string().contains("stop it first"));
    assert!(repair(&node.disk).unwrap_err().to_string().contains("stop it first"));
}

#[tokio::test(start_paused = true)]
async fn only_the_damaged_batch_goes_and_its_bytes_are_kept() {
    let disk = version_1();
    disk.flip_bit(path(FIRST), 69 + 66);
    let damaged = read_file(&disk, &path(FIRST)).unwrap();
    let node = mend(&disk, "0.log, byte 69, offsets 1 to 1", "0a 2c 3d 4e 5f 6g 7h 8i").await;
    let kept = read_file(&node.disk, &path(&format!("quarantine/1/{FIRST}.bytes-69-137")));
    assert_eq!(kept.unwrap(), damaged[69..138]);
    assert_eq!(node.positions("late"), [9, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_flip_anywhere_in_a_batch_costs_that_batch_alone() {
    let files = tree(&stopped().await);
    // Nothing covers the leader epoch.
    for byte in (0..69).filter(|byte| !(12..16).contains(byte)) {
        let disk = plant(&files);
        disk.flip_bit(path(SECOND_LOG), 69 + byte);
        assert!(faults(&disk).contains("3.log, byte 69, offsets 4 to 4"), "byte {byte}");
        repair(&disk).unwrap();
        let (rows, error) = rows(&disk, SECOND_LOG, true);
        assert_eq!(error, None);
        assert_eq!(Vec::from_iter(rows.iter().map(|row| &row["offset"])), [3, 5], "byte {byte}");
    }
}

#[tokio::test(start_paused = true)]
async fn missing_and_short_logs_leave_gaps_and_the_next_offset_never_falls() {
    let disk = stopped().await;
    disk.remove_file(&path(SECOND_LOG)).unwrap();
    edit(&disk, ACTIVE, |bytes| bytes.truncate(100));
    disk.sync_dir(&path("topics/plain-0")).unwrap();
    assert!(faults(&disk).contains("byte 69, offsets 7 to 8: the file is cut short"));
    let node = mend(&disk, "offsets 3 to 5: the file is missing", "0a 1b 2c 6g").await;
    assert_eq!(node.send("plain", 0, "j").await.unwrap(), [9]);
}

#[tokio::test(start_paused = true)]
async fn what_is_derived_is_made_again_at_no_cost() {
    let (disk, index) = (stopped().await, "topics/plain-0/00000000000000000000.timeindex");
    let good = read_file(&disk, &path(index)).unwrap();
    let keys = format!("tables/{}", disk.list(&path("tables")).unwrap()[0].name);
    [index, &keys].into_iter().for_each(|name| disk.flip_bit(path(name), 5));
    assert_eq!(verify(&disk).unwrap().faults.len(), 2);
    let node = mend(&disk, "the index fails", "0a 1b 2c 3d 4e 5f 6g 7h 8i").await;
    assert_eq!(read_file(&node.disk, &path(index)).unwrap(), good);
    assert_eq!(node.tables().get("table", b"7").await.unwrap().unwrap().bytes, "changed");
}

#[tokio::test(start_paused = true)]
async fn a_damaged_journal_keeps_what_precedes_the_damage_and_what_the_segments_hold() {
    let node = open(stopped().await).await.unwrap();
    node.commit_at("g", "plain", &[1]).await.unwrap();
    node.send("plain", 0, "marked").await.unwrap();
    node.commit_at("g", "plain", &[2]).await.unwrap();
    node.send("later", 0, "new").await.unwrap();
    tokio::time::sleep(SECOND).await;
    let disk = plant(&tree(&node.disk));
    damage_journal_at(&disk, b"marked");
    let refusal = open(disk.after_kill()).await.err().unwrap().to_string();
    assert!(refusal.contains("lowwater repair"), "{refusal}");
    let node = mend(&disk, ".wal, byte", "0a 1b 2c 3d 4e 5f 6g 7h 8i 9marked").await;
    assert_eq!((node.positions("g"), node.words("later", 0).await), (vec![1], "new".into()));
    node.send("txn", 0, "unblocked").await.unwrap();
    assert_eq!(node.words("txn", 0).await, "committed unblocked");
}

#[tokio::test(start_paused = true)]
async fn a_lost_snapshot_is_replayed_from_a_journal_that_has_everything() {
    let disk = version_1();
    disk.flip_bit(path(SNAPSHOT), 30);
    let node = mend(&disk, "snapshot, byte 0", "0a 1b 2c 3d 4e 5f 6g 7h 8i").await;
    assert_eq!(node.positions("early"), [3, 0]);
    assert_eq!(node.tables().get("table", b"7").await.unwrap().unwrap().bytes, "changed");
}

#[tokio::test(start_paused = true)]
async fn lost_metadata_is_rebuilt_from_the_segments() {
    let mut files = tree(&stopped().await);
    files.retain(|file, _| !file.starts_with(path("journal")));
    let node =
        mend(&plant(&files), "snapshot: the file is missing", "0a 1b 2c 3d 4e 5f 6g 7h 8i").await;
    assert_eq!(node.words("compacted", 0).await, "b=1 a=2");
    node.send("txn", 0, "unblocked").await.unwrap();
    assert_eq!(node.words("txn", 0).await, "committed unblocked");
    assert_eq!(node.send("plain", 0, "j").await.unwrap(), [9]);
    tokio::time::sleep(SECOND).await;
    let epoch = |log| rows(&node.disk, log, false).0.pop().unwrap()["leader_epoch"].as_i64();
    assert!(epoch(ACTIVE) > epoch(FIRST));
    let node = node.successor(node.disk.after_kill(), 1000 * HOUR).await.unwrap();
    assert_eq!(node.retention().run("plain").await.unwrap().partitions[0].log.low.0, 0);
}

#[tokio::test(start_paused = true)]
async fn a_rebuild_takes_the_settings_and_commits_that_the_journal_still_has() {
    let disk = version_1();
    disk.flip_bit(path(FIRST), 66);
    repair(&disk).unwrap();
    let node = open(disk).await.unwrap();
    node.create("new", 1, TABLE).await;
    node.send("new", 0, "k=v").await.unwrap();
    node.commit_at("g", "new", &[1]).await.unwrap();
    node.close().await.unwrap();
    let disk = plant(&tree(&node.disk));
    disk.flip_bit(path(SNAPSHOT), 30);
    let node = mend(&disk, "snapshot", "1b 2c 3d 4e 5f 6g 7h 8i").await;
    assert_eq!(node.tables().get("new", b"k").await.unwrap().unwrap().bytes, "v");
    assert_eq!(node.positions("g"), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_rebuild_keeps_the_defaults_and_the_sign_in_that_the_journal_still_has() {
    let disk = version_1();
    disk.flip_bit(path(FIRST), 66);
    repair(&disk).unwrap();
    let mut secured = settings(&[("segment.ms", "1h")]);
    secured.set_admin_token("token");
    let node = Node::open(disk, secured, START, 1).await.unwrap();
    node.close().await.unwrap();
    let disk = plant(&tree(&node.disk));
    disk.flip_bit(path(SNAPSHOT), 30);
    let planned = verify(&disk).unwrap().faults.remove(0).repair.unwrap();
    assert!(planned.contains("rebuild it from the segments"), "{planned}");
    repair(&disk).unwrap();
    let node = Node::open(disk, settings(&[]), START, 2).await.unwrap();
    assert!(node.access().requires_sign_in());
    assert_eq!(node.create("new", 1, &[]).await.config().segment_age, Some(HOUR));
}

/// A killed broker whose snapshot lists `again-0` as deleted, though a new topic has the name.
async fn with_a_name_used_again() -> SimDisk {
    let node = open(stopped().await).await.unwrap();
    node.send("again", 0, "old").await.unwrap();
    node.topics().delete("again", None).await.unwrap();
    node.send("plain", 0, "marked").await.unwrap();
    node.send("again", 0, "new").await.unwrap();
    tokio::time::sleep(SECOND).await;
    let disk = plant(&tree(&node.disk));
    assert_eq!(rows(&disk, SNAPSHOT, false).0[0]["deleted_directories"][0], "again-0");
    disk
}

#[tokio::test(start_paused = true)]
async fn a_topic_made_again_in_lost_entries_is_not_erased_as_the_deleted_one() {
    let disk = with_a_name_used_again().await;
    damage_journal_at(&disk, b"marked");
    let node = mend(&disk, ".wal, byte", "0a 1b 2c 3d 4e 5f 6g 7h 8i 9marked").await;
    assert_eq!(node.words("again", 0).await, "new");
}

#[tokio::test(start_paused = true)]
async fn files_under_a_name_whose_deletion_may_have_ended_are_quarantined() {
    let (disk, log) = (with_a_name_used_again().await, "topics/again-0/00000000000000000000.log");
    let bytes = read_file(&disk, &path(log)).unwrap();
    let mut files = tree(&disk);
    files.retain(|file, _| file.extension().is_none_or(|it| it != "wal"));
    let disk = plant(&files);
    repair(&disk).unwrap();
    assert_eq!(read_file(&disk, &path(&format!("quarantine/1/{log}"))).unwrap(), bytes);
    assert_eq!(faults(&disk), "");
}

#[tokio::test(start_paused = true)]
async fn notes_know_the_ballast_and_say_which_settings_are_lost() {
    let node = Node::start(&[]).await;
    node.create("wide", 2, &[]).await;
    node.close().await.unwrap();
    let mut files = tree(&node.disk);
    files.retain(|file, _| !file.starts_with(path("journal")));
    let disk = plant(&files);
    replace_file(&disk, &path("ballast"), b"noise").unwrap();
    let notes = verify(&disk).unwrap().notes;
    assert_eq!(
        Vec::from_iter(notes.iter().map(|note| note.what.as_str())),
        ["a repair makes this a partition again, with default settings"; 2]
    );
}
