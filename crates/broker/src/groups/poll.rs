//! Sharing a group's partitions among workers that keep no connection and no state.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use lowwater_access::{Resource, Right};
use lowwater_partition::{Partition, Removal};
use lowwater_record::Offset;
use lowwater_retention::{Missed, Reason};
use tokio::time::Instant;

use super::Groups;
use super::leases::{Part, Receipt};
use super::workers::{Workers, add_fenced_commits, check_lease_duration};
use crate::read::{Horizon, Position, Room, likely_bytes};
use crate::wait::Wait;
use crate::{Charge, Chunk, Error, GroupError, Isolation, ReadOptions, Start, TopicError};

/// What a worker asks for.
#[derive(Clone, Debug)]
pub struct Poll {
    /// Subscribes to these and reads only them. With none, reads all that the group has offsets on.
    pub topics: Vec<String>,
    /// Where a new subscription begins.
    pub start: Start,
    pub options: ReadOptions,
    pub lease: Duration,
    /// Acknowledged first. If it is stale, nothing else is done.
    pub ack: Option<Receipt>,
}

impl Default for Poll {
    fn default() -> Self {
        let (topics, options, lease) =
            (Vec::new(), ReadOptions::default(), Duration::from_secs(30));
        Self { topics, start: Start::Earliest, options, lease, ack: None }
    }
}

/// Records that were removed before the group read them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gap {
    pub topic: Arc<str>,
    pub partition: u32,
    pub from: Offset,
    /// The first offset that was not lost.
    pub to: Offset,
    pub reason: Reason,
}

/// What a worker gets.
#[derive(Default)]
pub struct Delivery {
    pub chunks: Vec<Chunk>,
    pub gaps: Vec<Gap>,
    /// `None` if there are neither records nor gaps.
    pub receipt: Option<Receipt>,
    /// How often the first record of each chunk has been handed out, this time included.
    pub attempts: u32,
    /// Its share of the memory budget.
    pub charge: Charge,
}

/// A partition of the group, with `next_offset` at its committed offset.
struct Source {
    partition: Arc<Partition>,
    horizon: Horizon,
    part: Part,
}

/// What reading the free partitions gave.
#[derive(Default)]
struct Harvest {
    delivery: Delivery,
    leased: Vec<Part>,
    /// Moved over offsets that have no record.
    skipped: Vec<Part>,
    /// The group moved, or a late ack began, while the records were read. They were not leased.
    is_stale: bool,
}

impl Harvest {
    /// Takes from each source in turn, while there is room. Blocks on the disk.
    async fn read(
        sources: Arc<[Source]>,
        missed: impl Fn(&Part) -> Missed,
        max_partitions: usize,
        mut room: Room<'_>,
    ) -> Result<Self, Error> {
        let mut harvest = Self::default();
        for &Source { ref partition, horizon, part } in &*sources {
            let position = Position::AtLeast(part.next_offset);
            let chunk = match Chunk::read(partition, position, horizon, &mut room).await {
                Err(Error::Topic(TopicError::NotFound { .. })) => continue,
                // The next poll starts at the partition that failed, and is told.
                Err(_) if !harvest.leased.is_empty() => break,
                chunk => chunk?,
            };
            // Compaction records a loss before it causes it, so this is asked after the read.
            let gaps = gaps(partition, part.next_offset, &chunk, &missed(&part));
            let moved = Part { next_offset: chunk.next_offset, ..part };
            if !chunk.is_empty() || !gaps.is_empty() {
                harvest.leased.push(moved);
                harvest.delivery.gaps.extend(gaps);
                harvest.delivery.chunks.extend(Some(chunk).filter(|chunk| !chunk.is_empty()));
            } else if moved.next_offset > part.next_offset {
                harvest.skipped.push(moved);
            }
            if room.is_used_up() || harvest.leased.len() == max_partitions {
                break;
            }
        }
        Ok(harvest)
    }
}

/// What a group at `from` has lost, up to the end of the chunk that it is given.
fn gaps(partition: &Partition, from: Offset, chunk: &Chunk, missed: &Missed) -> Vec<Gap> {
    let mut delivered = chunk.records().map(|record| record.offset).peekable();
    let mut gaps: Vec<Gap> = Vec::new();
    for Removal { offsets, by: reason } in partition.losses(from..chunk.next_offset, missed) {
        let mut add = |from: Offset, to| {
            let from = gaps.last().map_or(from, |last| last.to.max(from));
            let (topic, partition) = (chunk.topic.clone(), chunk.partition);
            gaps.extend((from < to).then_some(Gap { topic, partition, from, to, reason }));
        };
        // A range may span records that are still there, or that went after they were read.
        let mut from = offsets.start;
        while let Some(offset) = delivered.next_if(|offset| *offset < offsets.end) {
            add(from, offset);
            from = from.max(offset + 1);
        }
        add(from, offsets.end);
    }
    gaps
}

/// Counts a poll for as long as it lasts, however it ends.
struct UnderWay<'a>(&'a Workers);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.polls_under_way.fetch_sub(1, Release);
    }
}

impl Groups {
    /// Returns a group's next records, and leases their partitions to the caller. It waits for records no longer once `enough` has resolved.
    pub async fn poll_until(
        &self,
        group: &str,
        poll: Poll,
        enough: impl Future<Output = ()>,
    ) -> Result<Delivery, Error> {
        self.user.authorize_group(Right::Read, group)?;
        check_lease_duration(poll.lease)?;
        poll.topics
            .iter()
            .try_for_each(|topic| self.cache.get(&self.user, Right::Read, topic).map(drop))?;
        let without_members = self.without_members(group).await?;
        if let Some(receipt) = poll.ack {
            self.ack(group, receipt).await?;
        }
        self.subscribe(group, &poll.topics, poll.start).await?;
        let topics = BTreeSet::from_iter(poll.topics.iter().map(String::as_str));
        // Nothing is kept in memory for a group that does not exist.
        self.sources(group, &topics)?;
        let workers = self.registry.workers_or_new(group);
        workers.polls_under_way.fetch_add(1, Relaxed);
        let _under_way = UnderWay(&workers);
        drop(without_members);

        let (mut wait, mut enough) =
            (Wait::new(&self.stop, &self.user, poll.options.wait), std::pin::pin!(enough));
        loop {
            let turn = workers.turn.lock().await;
            wait.watch([&workers.watchers]);
            let mut free = self.sources(group, &topics)?;
            let next_expiry = {
                let (leases, now) = (self.leases(&workers), Instant::now());
                free.retain(|source| !leases.is_leased(source.part.partition, now));
                leases.next_expiry(now)
            };
            wait.watch_too(free.iter().map(|source| source.partition.watchers()));
            let Harvest { delivery, skipped, is_stale, .. } =
                self.serve(&workers, free, &poll).await?;
            if is_stale {
                continue;
            }
            let has_skipped = !skipped.is_empty();
            if has_skipped {
                // A refusal means that someone else has moved the group. After a failure the
                // next poll skips the same offsets, but with nothing to deliver it would spin.
                let mut work = Default::default();
                add_fenced_commits(&mut work, &workers.group, &skipped, None);
                let committed = self.atomic.all_or_none(work).await;
                if let (Err(error), None) = (committed, delivery.receipt) {
                    return Err(error);
                }
            }
            drop(turn);
            let has_changed = async {
                tokio::select! {
                    biased;
                    () = &mut enough => false,
                    has_changed = wait.changed_or(next_expiry) => has_changed,
                }
            };
            if delivery.receipt.is_some() || !(has_skipped || has_changed.await) {
                return Ok(delivery);
            }
        }
    }

    /// The partitions that a group has positions in and the user may read, in a fixed order.
    fn sources(&self, group: &str, topics: &BTreeSet<&str>) -> Result<Vec<Source>, Error> {
        let mut sources = Vec::new();
        for (shard, state) in self.store.shards().iter() {
            sources.extend(state.offsets().of_group(group).filter_map(|(id, position)| {
                let part = Part {
                    shard,
                    partition: id,
                    revision: position.revision,
                    next_offset: position.offset,
                };
                let partition = self.store.partitions().get(id)?;
                Some(Source {
                    horizon: Horizon::of(&partition, Isolation::ReadCommitted),
                    partition,
                    part,
                })
            }));
        }
        sources.retain(|it| topics.is_empty() || topics.contains(&**it.partition.topic_name()));
        if sources.is_empty() {
            return Err(Error::Group(GroupError::NotFound { group: group.into(), topic: None }));
        }
        let topic_of = |source: &Source| source.partition.topic_name().clone();
        let may_read =
            |it: &Source| self.user.may(Right::Read, Resource::Topic, it.partition.topic_name());
        if !sources.iter().any(may_read) {
            self.user.authorize_unnamed(sources.iter().map(topic_of))?;
        }
        sources.retain(may_read);
        sources.sort_by_key(|source| source.part.partition);
        Ok(sources)
    }

    /// Reads from the free partitions whose turn it is, and leases those that gave anything.
    async fn serve(
        &self,
        workers: &Workers,
        mut free: Vec<Source>,
        poll: &Poll,
    ) -> Result<Harvest, Error> {
        free.retain(|source| source.part.next_offset < source.horizon.until);
        let Some(attempts) = self.choose(workers, &mut free) else { return Ok(Harvest::default()) };
        // Other polls that are waiting get their share of the partitions.
        let share = free.len().div_ceil(workers.polls_under_way.load(Relaxed).max(1));
        let likely = |it: &Source| {
            likely_bytes(&it.partition, it.part.next_offset, poll.options.max_records)
        };
        let (charge, options) =
            self.scanner.allow_page(poll.options, || free.iter().map(likely).sum()).await?;
        let first = free[0].part.partition;
        let (this, group) = (self.clone(), workers.group.clone());
        let missed = move |part: &Part| {
            let shards = this.store.shards();
            let position = shards[part.shard].offsets().get(&group, part.partition);
            position.map(|position| position.missed.clone()).unwrap_or_default()
        };
        let free = Arc::<[_]>::from(free);
        let read = self.scanner.run_charged(charge, move |charge| {
            Box::pin(Harvest::read(free.clone(), missed.clone(), share, Room::new(options, charge)))
        });
        let harvest = read.await;
        let mut leases = self.leases(workers);
        // A partition that cannot be read must not delay the others.
        let (mut harvest, charge) = harvest.inspect_err(|_| leases.last_served = Some(first))?;
        // Only under this lock is it certain that no other worker has, or has had, these records.
        let now = Instant::now();
        let is_free = |part: &Part| {
            !leases.is_leased(part.partition, now)
                && part.is_current(&self.store.shards(), &workers.group)
        };
        if !harvest.leased.iter().all(is_free) {
            return Ok(Harvest { is_stale: true, ..Harvest::default() });
        }
        if !harvest.leased.is_empty() {
            let receipt = Receipt(self.store.random_id());
            leases.grant(receipt, std::mem::take(&mut harvest.leased), poll.lease, now);
            (harvest.delivery.receipt, harvest.delivery.attempts) = (Some(receipt), attempts);
            harvest.delivery.charge = charge;
        }
        Ok(harvest)
    }

    /// Puts the partitions in turn, and keeps those on the same attempt as the first, so that fresh
    /// records never share the count of one that keeps failing.
    fn choose(&self, workers: &Workers, ready: &mut Vec<Source>) -> Option<u32> {
        let leases = self.leases(workers);
        let served = ready.partition_point(|it| Some(it.part.partition) <= leases.last_served);
        ready.rotate_left(served);
        let attempt =
            |source: &Source| leases.next_attempt(source.part.partition, source.part.revision);
        let attempts = attempt(ready.first()?);
        ready.retain(|source| attempt(source) == attempts);
        Some(attempts)
    }
}
