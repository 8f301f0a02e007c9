//! The users of one topic: a producer, Kafka members, HTTP workers and an operator, who take turns
//! at random and tell the [`Promise`] all that they ask and hear.
//!
//! After a request that fails they wait for the next start, since only that resolves what it did.

mod clock;
mod member;
mod operator;
mod producer;
mod worker;

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::{Isolation, PartitionInfo, ReadOptions, Record, Start};

use self::clock::WallClock;
use self::member::Member;
use self::operator::Operator;
use self::producer::Producer;
use crate::Node;
use crate::node::text;
use crate::promise::{Content, Promise};
use crate::verdict::Verdict;

pub(crate) const TOPIC: &str = "promised";
const WORKERS: [&str; 2] = ["workers", "slow-workers"];

/// What a set of runs must meet, or the check has had too little to do.
const CASES: &[&str] = &[
    "retention.ms",
    "retention.bytes",
    "retention.max.ms",
    "retention.max.bytes",
    "trim",
    "cleanup.policy",
    "max.compaction.lag.ms",
    "delete.retention.ms",
    "a fetch below the mark",
    "a loss with no commit",
    "a loss after a commit",
    "a loss after a commit past the end",
    "a group behind an open transaction",
    "a committed transaction",
    "an aborted transaction",
    "a transaction that the broker aborted",
    "a write to an added partition",
    "a member that outlives its topic",
    "a write that a cap refuses",
    "a step forward",
    "a step back",
    "a start with the clock ahead",
    "a start with the clock behind",
    "a commit past the end of a new topic",
];

fn content(record: Record) -> (u64, Content) {
    (record.offset.0, (text(record.key), record.value.map(|it| text(Some(it)))))
}

fn partitions(node: &Node) -> Verdict<Vec<PartitionInfo>> {
    Ok(node.topics().get(TOPIC)?.describe())
}

fn lows(node: &Node) -> Verdict<Vec<u64>> {
    Ok(partitions(node)?.iter().map(|it| it.low.0).collect())
}

/// Reads the topic as a stranger would, and then asks what each group has lost.
async fn audit(node: &Node, promise: &mut Promise) -> Verdict {
    for index in 0..node.topics().get(TOPIC)?.partition_count() {
        let isolation = Isolation::ReadUncommitted;
        let options = ReadOptions { isolation, max_records: 10_000, ..ReadOptions::default() };
        let chunk = node.read_partition(TOPIC, index, Start::Earliest, options).await?.chunk;
        let found = chunk.records().map(|record| record.offset.0).collect();
        promise.saw(index as usize, &found, chunk.next_offset.0, node.now())?;
    }
    for group in member::GROUPS.into_iter().chain(WORKERS) {
        if promise.is_subscribed(group) {
            let offsets = node.groups().get(group).map(|it| it.offsets).unwrap_or_default();
            for (partition, low) in lows(node)?.into_iter().enumerate() {
                let listed = offsets.iter().find(|it| it.partition as usize == partition);
                promise.counted(
                    group,
                    partition,
                    [listed.map_or(0, |it| it.lost), low],
                    node.now(),
                )?;
            }
        }
    }
    Ok(())
}

/// The users of one topic, who check that the broker keeps its promise to their groups.
#[derive(Clone)]
pub struct Audience {
    promise: Promise,
    producer: Producer,
    members: [Member; 2],
    operator: Operator,
    clock: WallClock,
    is_in_doubt: bool,
}

impl Audience {
    /// The topic's limits are a few times `unit`, which is at least 100 ms. With `misleads`, the
    /// clock may be wrong at a start, after which ages go unchecked.
    pub fn new(unit: Duration, misleads: bool) -> Self {
        Self {
            promise: Promise::default(),
            producer: Producer::new(10 * unit),
            members: member::GROUPS.map(Member::new),
            operator: Operator::new(unit),
            clock: WallClock::new(misleads),
            is_in_doubt: false,
        }
    }

    /// For the nodes of a cluster, whose clocks are not its to set. If they `may_be_wrong`, ages go
    /// unchecked.
    pub(crate) fn for_cluster(unit: Duration, may_be_wrong: bool) -> Self {
        let mut audience = Self::new(unit, false);
        (audience.promise.are_ages_in_doubt, audience.promise.has_copies) = (may_be_wrong, true);
        audience
    }

    /// The cases that it has met.
    pub fn cases(&self) -> &BTreeSet<&'static str> {
        &self.promise.cases
    }

    /// The cases that are not among these.
    pub fn missing_from(met: &BTreeSet<&str>) -> Vec<&'static str> {
        CASES.iter().copied().filter(|case| !met.contains(case)).collect()
    }

    /// The broker has stopped, and stays down for this long.
    pub fn note_downtime(&mut self, downtime: Duration) {
        self.promise.note_downtime(downtime);
    }

    /// How far ahead the clock is to be at the next start.
    pub fn choose_clock_error(&mut self, rng: &mut Rng) -> i64 {
        self.clock.choose_for_start(&mut self.promise, rng)
    }

    /// Learns what became of a request that failed. To be called after every start.
    pub async fn resolve_doubts(&mut self, node: &Node) -> Verdict {
        self.is_in_doubt = true;
        self.make_topic(node).await?;
        self.producer.resolve_doubts(node, &mut self.promise).await?;
        let partitions = partitions(node)?;
        for group in member::GROUPS.into_iter().chain(WORKERS) {
            let offsets = node.groups().get(group).map(|it| it.offsets).unwrap_or_default();
            for commit in offsets.iter().filter(|it| it.is_committed) {
                let partition = commit.partition as usize;
                let offsets = [commit.offset.0, partitions[partition].high.0];
                self.promise.committed(group, partition, offsets, None, node.now())?;
            }
        }
        self.end_turn(node).await
    }

    async fn make_topic(&mut self, node: &Node) -> Verdict {
        if self.operator.make_topic(node, &mut self.promise).await? {
            self.producer.forget_topic();
            self.members.iter_mut().for_each(|it| it.meet_new_topic(node, &mut self.promise));
        }
        Ok(())
    }

    async fn end_turn(&mut self, node: &Node) -> Verdict {
        self.clock.note_time(&mut self.promise, node.now());
        self.promise.confirmed(node.topics().get(TOPIC)?.config().clone(), node.now());
        audit(node, &mut self.promise).await?;
        self.is_in_doubt = false;
        Ok(())
    }

    /// One of the users makes a request or a few.
    pub async fn step(&mut self, node: &Node, rng: &mut Rng) -> Verdict {
        if std::mem::replace(&mut self.is_in_doubt, true) {
            return Ok(());
        }
        let promise = &mut self.promise;
        self.clock.note_time(promise, node.now());
        // The second group of each kind comes seldom, and so goes idle.
        let which = usize::from(rng.u8(..4) == 0);
        match rng.u8(..100) {
            0..28 => self.producer.write(node, promise, rng).await?,
            28..42 => self.producer.transact(node, promise, rng).await?,
            42..56 => self.members[which].step(node, promise, rng).await?,
            56..68 => _ = worker::poll(WORKERS[which], node, promise, rng).await?,
            68..95 => self.operator.step(node, promise, rng).await?,
            95..99 if node.is_alone() => self.clock.step(node, promise, rng),
            95..99 => {}
            _ => {
                self.operator.doom_topic();
                self.make_topic(node).await?;
                self.members[which].commit_old_position(node, &mut self.promise).await?;
            }
        }
        self.end_turn(node).await
    }

    /// Has every group read to the end, so that no record is left unaccounted for.
    pub async fn finish(&mut self, node: &Node, rng: &mut Rng) -> Verdict {
        self.resolve_doubts(node).await?;
        self.producer.abort(node, &mut self.promise).await?;
        for member in &mut self.members {
            member.read_to_end(node, &mut self.promise).await?;
        }
        for group in WORKERS {
            while worker::poll(group, node, &mut self.promise, rng).await? {}
        }
        self.end_turn(node).await
    }
}
