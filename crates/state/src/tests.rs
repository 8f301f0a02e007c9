//! Entries applied to one shard, with no disk under it.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lowwater_disk::{Fault, SimDisk};
use lowwater_partition::{PartitionId, PartitionManager, TopicId};
use lowwater_record::{BatchBuilder, Compression, Offset, Timestamp};
use lowwater_segment::OpenFiles;

use crate::*;

pub(crate) const ID: PartitionId = PartitionId { topic: TopicId(1), index: 0 };
const STAMP: Stamp = Stamp::V2 { at: Timestamp(0), uptime: None, step_ms: 0 };

/// Partitions whose every use of a disk fails the test.
pub(crate) fn manager() -> PartitionManager {
    let disk = SimDisk::new();
    let files = OpenFiles::new(Arc::new(disk.clone()), NonZeroUsize::MAX);
    let manager = PartitionManager::new(files, "/".into());
    disk.set_fault(|operation| -> Fault { panic!("apply used the disk: {operation:?}") });
    manager
}

pub(crate) fn configure() -> Command {
    let (topic, name, config) = (ID.topic, "t".into(), Arc::default());
    Command::Configure { topic, name, partitions: vec![0], config }
}

pub(crate) fn append() -> Command {
    let mut batch = BatchBuilder::with_capacity(0);
    batch.push(Timestamp(0), None, Some(b"a"), &[]);
    let batches = vec![batch.finish(Compression::None).freeze()];
    Command::Do(Work { appends: vec![Append::new(ID, batches)], ..Work::default() })
}

struct Story {
    shard: Shard,
    manager: PartitionManager,
}

impl Story {
    fn new() -> Self {
        let mut story = Self { shard: Shard::default(), manager: manager() };
        story.apply([0, 1, 0], configure());
        story
    }

    /// Applies a batch with this sender, epoch and number. Says which batches that ended, and how.
    fn apply(&mut self, [sender, epoch, number]: [u64; 3], command: Command) -> String {
        let tag = Tag { sender: Sender(sender), epoch, number };
        let batch = ProposalBatch::new(tag, &[Encoded::new(&[(STAMP, command)])]);
        let id = LogId { term: 1, index: self.shard.last_local_entry().index + 1 };
        let content = Content::decode(id, batch.bytes().clone()).unwrap();
        let (entry, mut told) = (Decoded::new(content, true).unwrap(), Vec::new());
        self.shard.apply(id, entry, &self.manager, |BatchOutcome { tag, outcomes }| {
            let appended = outcomes.map(|mut it| it.remove(0).unwrap().appended.pop());
            told.push(match appended {
                None => format!("{} fenced", tag.number),
                Some(None) => format!("{} done", tag.number),
                Some(Some((_, it))) => format!("{} at {}", tag.number, it.base_offset),
            });
        });
        told.join(", ")
    }
}

#[test]
fn a_batch_is_applied_once_and_an_earlier_epoch_is_fenced() {
    let mut story = Story::new();
    assert_eq!(story.apply([7, 1, 1], append()), "1 at 0");
    assert_eq!(story.apply([7, 1, 1], append()), "");
    assert_eq!(story.apply([7, 2, 1], append()), "1 at 1");
    assert_eq!(story.apply([7, 1, 2], append()), "2 fenced");
}

#[test]
fn plain_appends_wait_in_order_behind_an_expectation_even_across_a_snapshot() {
    let (mut story, id) = (Story::new(), WorkId(1));
    let Command::Do(work) = append() else { unreachable!() };
    let work = Work { expects: vec![(ID, Offset(0))], ..work };
    assert_eq!(story.apply([0, 1, 1], Command::Prepare { id, home: ShardId(1), work }), "1 done");
    assert_eq!(story.apply([7, 1, 8], append()), "");

    let saved = ShardSnapshot::decode(&ShardSnapshot::of(&story.shard).0.encode()).unwrap();
    story.shard = Shard { partitions: story.shard.partitions, ..saved.state };
    assert_eq!(story.apply([7, 1, 9], append()), "");
    let finish = Command::Finish { id, is_decided: true };
    assert_eq!(story.apply([0, 1, 2], finish), "2 at 0, 8 at 1, 9 at 2");
}

#[test]
fn a_lone_brokers_entry_of_version_1_is_read_as_a_batch() {
    let bare = rmp_serde::to_vec(&(Stamp::V1(Timestamp(5)), append())).unwrap();
    let id = LogId { term: 3, index: 4 };
    let Ok(Content::Batch(batch)) = Content::decode(id, bare.into()) else { panic!("no batch") };
    assert_eq!(batch.tag(), Tag::local(Sender::COORDINATOR, id));
    assert_eq!(batch.time(), Ok(Timestamp(5)));
    assert!(matches!(batch.commands().unwrap()[..], [(Stamp::V1(_), Command::Do(_))]));
}
