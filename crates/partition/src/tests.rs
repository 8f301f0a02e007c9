use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;

use lowwater_disk::{Disk, OpenMode, SimDisk};
use lowwater_record::{BatchBuilder, Compression, Offset, Timestamp};
use lowwater_retention::TopicConfig;
use lowwater_segment::{OpenFiles, ReadLimit};

use crate::*;

const ID: PartitionId = PartitionId { topic: TopicId(1), index: 0 };
const ONE_BATCH: ReadLimit = ReadLimit { max_bytes: 1, max_offsets: 1, ..ReadLimit::NONE };

fn manager(disk: &SimDisk) -> PartitionManager {
    PartitionManager::new(
        OpenFiles::new(Arc::new(disk.clone()), NonZeroUsize::new(8).unwrap()),
        "/".into(),
    )
}

fn partition(manager: &PartitionManager, settings: &[(&str, &str)]) -> Arc<Partition> {
    let mut config = TopicConfig::default();
    settings.iter().for_each(|(name, value)| config.set(name, value).unwrap());
    manager.create(ID, "t".into(), Arc::new(config))
}

fn append(partition: &Partition, value_bytes: usize, timestamp: i64, now: i64) {
    let mut builder = BatchBuilder::with_capacity(0);
    builder.push(Timestamp(timestamp), None, Some(&vec![1; value_bytes]), &[]);
    let now = Timestamp(now);
    let occasion =
        Occasion { leader_epoch: 0, now, time_of_day: now, stepped_at: None, is_version_1: false };
    partition.append(vec![builder.finish(Compression::None).freeze()], occasion);
}

fn bases(partition: &Partition) -> Vec<u64> {
    partition.segments().iter().map(|info| info.base_offset().0).collect()
}

#[test]
fn segments_roll_by_size_and_a_larger_batch_gets_its_own() {
    let partition = partition(&manager(&SimDisk::default()), &[("segment.bytes", "1KiB")]);
    [400, 400, 400, 5000, 400].into_iter().for_each(|bytes| append(&partition, bytes, 0, 0));
    assert_eq!(bases(&partition), [0, 2, 3, 4]);
}

#[test]
fn segments_roll_by_the_brokers_clock_not_the_producers() {
    let partition = partition(&manager(&SimDisk::default()), &[("segment.ms", "1s")]);
    [(0, 0), (9_000_000, 999), (0, 1000)]
        .into_iter()
        .for_each(|(at, now)| append(&partition, 1, at, now));
    assert_eq!(bases(&partition), [0, 2]);
}

#[test]
fn a_time_lookup_finds_the_first_such_record_across_unordered_segments() {
    let partition = partition(&manager(&SimDisk::default()), &[("segment.bytes", "1KiB")]);
    [10, 50, 20, 30, 70, 60].into_iter().for_each(|at| append(&partition, 400, at, 0));
    let find = |time| {
        partition.find_time(Timestamp(time), usize::MAX).unwrap().map(|found| found.offset.0)
    };
    assert_eq!([0, 20, 51, 70, 71].map(find), [Some(0), Some(1), Some(4), Some(4), None]);
}

#[test]
fn recovery_leaves_what_the_snapshot_names_and_files_that_are_not_ours() {
    let disk = SimDisk::default();
    let before = manager(&disk);
    let partition = partition(&before, &[("segment.bytes", "1KiB")]);
    append(&partition, 400, 0, 0);
    let (snapshot, _) = partition.capture();
    (0..3).for_each(|_| append(&partition, 400, 0, 0));
    before.write_out().unwrap();
    disk.open(Path::new("/t-0/notes.txt"), OpenMode::Create).unwrap();

    let recovered = manager(&disk).recover(snapshot).unwrap();
    assert_eq!(recovered.bounds().high, Offset(1));
    assert_eq!(disk.list(Path::new("/t-0")).unwrap().len(), 4);
    let log = disk.open(Path::new("/t-0/00000000000000000000.log"), OpenMode::Read).unwrap();
    assert_eq!(
        log.size().unwrap(),
        recovered.read(Offset(0), ONE_BATCH).unwrap().bytes.len() as u64
    );
}

#[test]
fn open_files_and_mappings_stay_bounded() {
    let disk = SimDisk::default();
    let manager = manager(&disk);
    let partition =
        partition(&manager, &[("segment.bytes", "1KiB"), ("index.interval.bytes", "1")]);
    (0..600).for_each(|_| append(&partition, 200, 0, 0));
    manager.write_out().unwrap();
    assert_eq!(manager.unwritten_bytes(), 0);
    for offset in 0..600 {
        assert_eq!(
            partition.read(Offset(offset), ONE_BATCH).unwrap().next_offset,
            Offset(offset + 1)
        );
    }
    assert!(disk.open_files() <= 16, "{} are open", disk.open_files());
}

#[test]
fn a_reader_that_watches_a_quiet_partition_again_and_again_takes_no_more_room() {
    let partition = partition(&manager(&SimDisk::default()), &[]);
    let watcher = Arc::default();
    for _ in 0..1000 {
        partition.watchers().add(&watcher);
        partition.watchers().add(&Arc::default());
    }
    assert!((1..10).contains(&Arc::weak_count(&watcher)), "{}", Arc::weak_count(&watcher));
}

#[test]
fn erased_directories_are_forgotten_in_whatever_order_they_are_named() {
    let disk = SimDisk::default();
    let manager = manager(&disk);
    let create = |index| manager.create(PartitionId { index, ..ID }, "t".into(), Arc::default());
    let partitions = [0, 1, 2].map(create);
    manager.write_out().unwrap();
    partitions.into_iter().for_each(|partition| manager.delete(partition));
    manager.erase(&["t-2", "t-1", "t-0"].map(String::from)).unwrap();
    assert_eq!(manager.deleted_directories(), Vec::<String>::new());
    assert_eq!(disk.list(Path::new("/")).unwrap(), []);
}
