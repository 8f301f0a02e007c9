//! Moves the marks to where the plan puts them, and frees the disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_partition::{Partition, PartitionId};
use lowwater_record::Offset;
use lowwater_retention::{Plan, Standing, plan};
use lowwater_state::{Applied, Command};
use lowwater_store::Proposal;

use super::Retention;
use crate::{Error, Topic};

/// Says once that a group has lost records: at the first that it has not been past.
pub(super) fn log_losses(partition: &Partition, applied: &Applied) {
    for (reader, first) in &applied.overtaken {
        if reader.standing(&partition.config()) != Standing::Excluded {
            tracing::warn!(
                group = &*reader.group,
                topic = &**partition.topic_name(),
                partition = partition.id().index,
                from = first.offsets.start.0,
                to = partition.bounds().low.max(first.offsets.end).0,
                reason = first.by.name(),
                "records were removed before a group read them",
            );
        }
    }
}

impl Retention {
    pub(super) async fn enforce(
        &self,
        topics: &[Arc<Topic>],
        is_chosen: impl Fn(PartitionId) -> bool,
    ) -> Result<(), Error> {
        let mut chosen = Vec::new();
        let (mut moved, mut proposals) = (Vec::new(), Vec::new());
        for topic in topics {
            for partition in topic.partitions.iter().filter(|partition| is_chosen(partition.id())) {
                chosen.push((&**topic, partition));
                if let Some((command, held_from)) = self.move_of_mark(topic, partition).await {
                    if let Command::MoveMark { forced: Some(cut), .. } = &command {
                        self.transactions.abort_below(partition, cut.offset).await?;
                    }
                    proposals.push(Proposal::new(topic.shard_of(partition.id().index), command));
                    moved.push((partition, held_from));
                }
            }
        }
        for ((partition, held_from), outcome) in
            moved.into_iter().zip(self.proposer.propose_all(proposals).await?)
        {
            // A refusal means that the topic has been deleted.
            outcome.iter().for_each(|applied| log_losses(partition, applied));
            let lost = held_from
                .map_or(0, |offset| partition.count_records(offset..partition.bounds().low));
            partition.tallies.lost_to_caps.fetch_add(lost, Relaxed);
        }
        if chosen.iter().any(|(topic, partition)| self.must_erase(topic, partition)) {
            self.cleaner.erasure_due.notify_one();
        }
        // A segment goes when its oldest record is due, and its newest is then past half the limit.
        let erased = match topics.iter().filter_map(|topic| topic.config.max_age).min() {
            Some(deadline) => self.store.erase_journal(self.store.now().at - deadline / 2).await,
            None => Ok(()),
        };
        // Erasing needs a new journal file, which a full disk may refuse until this has been done.
        self.free_space(&chosen).await?;
        Ok(erased?)
    }

    /// With the first offset that a group holds, if a cap is at work.
    async fn move_of_mark(
        &self,
        topic: &Topic,
        partition: &Arc<Partition>,
    ) -> Option<(Command, Option<Offset>)> {
        if !self.proposer.is_coordinator() || self.is_paused() {
            return None;
        }
        let mut survey = topic.survey(&self.store, partition);
        let excess = survey.config.dropping_cap().and_then(|cap| survey.log.excess(cap));
        if let Some(excess) = excess.filter(|excess| excess.bytes > 0) {
            // A cut cannot be undone, so it never rests on an estimate. A segment that cannot be
            // read stays until all of it is excess.
            let (partition, start) = (partition.clone(), excess.offsets.start);
            let measure = async move { partition.measure(excess).await };
            let measured = self.store.environment().stepwise(measure);
            survey.log.end_of_excess = Some(measured.await.unwrap_or(start));
        }
        let Plan { wanted, forced, mark, reclaimable_bytes, .. } =
            plan(&survey.config, &survey.log);
        let (partition, config_version) = (partition.id(), survey.config_version);
        let slowest = forced.and(survey.log.holds.slowest_group(&survey.config));
        let held_from = slowest.map(|group| group.offset.max(survey.log.low));
        let command = Command::MoveMark { partition, config_version, wanted, forced };
        (mark > survey.log.low || reclaimable_bytes > 0).then_some((command, held_from))
    }

    /// Unlinks the segments that have left these partitions, and lets writers use the room.
    pub(super) async fn free_space(
        &self,
        partitions: &[(&Topic, &Arc<Partition>)],
    ) -> Result<(), Error> {
        let report = |(topic, partition): &(&Topic, &Arc<Partition>)| {
            let (bytes, partition) = (partition.unreported_freed_bytes()?, partition.id());
            Some(Proposal::new(
                topic.shard_of(partition.index),
                Command::Freed { partition, bytes },
            ))
        };
        if self.proposer.is_coordinator() {
            self.proposer.propose_all(partitions.iter().filter_map(report).collect()).await?;
        }
        if partitions.iter().any(|(_, partition)| partition.garbage_bytes() > 0) {
            self.store.checkpoint().await?;
        }
        Ok(())
    }
}
