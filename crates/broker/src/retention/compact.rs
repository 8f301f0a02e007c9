//! Drives compaction: one partition at a time, in steps, at a pace that gives way to producers.
//!
//! The same pass rewrites a segment inside which a hard cap has cut, under any `cleanup.policy`.

use std::sync::Arc;

use lowwater_cluster::Recipient;
use lowwater_partition::{Compaction, Partition, ReadError, Step};
use lowwater_record::Offset;
use lowwater_retention::{Missed, Reach, must_erase_below_mark, must_roll_to_compact};
use lowwater_state::Command;
use lowwater_store::{Proposal, StoreError};
use tokio::time::{Instant, sleep};

use super::Retention;
use super::enforce::log_losses;
use crate::errands::{Errand, not_coordinating};
use crate::read::explain_read_error;
use crate::{Error, Topic};

/// Replaced segments stay on disk until a checkpoint, so one is taken when this much waits.
const MAX_GARBAGE_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Eagerness {
    /// Only where a hard cap waits for a segment to be rewritten.
    ForCaps,
    /// As the settings ask.
    WhenDue,
    /// The active segment too, and whatever the dirty ratio.
    Now,
}

impl Retention {
    /// Compacts a topic. A partition that fails holds up no other; the first failure is returned.
    pub(crate) async fn compact(&self, topic: &Topic, eagerness: Eagerness) -> Result<(), Error> {
        let compacts = topic.config.cleanup.compact && eagerness != Eagerness::ForCaps;
        let partitions = Vec::from_iter(
            topic.partitions.iter().filter(|it| compacts || self.must_erase(topic, it)),
        );
        if partitions.is_empty() || self.is_paused() {
            return Ok(());
        }
        if self.proposer.is_coordinator() && compacts {
            self.roll_for_compaction(topic, eagerness).await?;
        }
        if self.proposer.is_coordinator() && eagerness == Eagerness::Now {
            self.errands.send_to_all(Errand::Compact { topic: topic.id() }).await?;
        }
        let mut outcome = Ok(());
        for partition in partitions {
            if eagerness == Eagerness::Now || !self.cleaner.has_just_failed(partition.id()) {
                let compacted = self.compact_partition(topic, partition, eagerness).await;
                self.cleaner.note_outcome(partition, &compacted);
                outcome = outcome.and(compacted);
            }
        }
        self.free_space(&Vec::from_iter(topic.partitions.iter().map(|it| (topic, it)))).await?;
        // Only now are the swaps durable, so only now may the tombstones' time begin.
        let cleaned = |partition: &Arc<Partition>| {
            let (survey, partition) = (topic.survey(&self.store, partition), partition.id());
            let command = Command::Cleaned { partition, until: survey.progress.clean_until };
            survey
                .has_unrecorded_cleaning()
                .then(|| Proposal::new(topic.shard_of(partition.index), command))
        };
        if self.proposer.is_coordinator() && compacts {
            self.proposer
                .propose_all(topic.partitions.iter().filter_map(cleaned).collect())
                .await?;
        }
        outcome
    }

    pub(super) fn must_erase(&self, topic: &Topic, partition: &Partition) -> bool {
        let has_cap = topic.config.max_age.is_some() || topic.config.dropping_cap().is_some();
        has_cap && must_erase_below_mark(&topic.config, &topic.survey(&self.store, partition).log)
    }

    /// Records that compaction is about to remove records that groups have not read, and says
    /// whether it may. It may not if one of them has come to hold those since the pass began.
    pub(crate) async fn report_compaction(
        &self,
        topic: &Topic,
        partition: &Partition,
        removed: Missed,
    ) -> Result<bool, Error> {
        if !self.proposer.is_coordinator() {
            let coordinator = self.errands.other_coordinator().ok_or_else(not_coordinating)?;
            let errand = Errand::ReportCompaction { partition: partition.id(), removed };
            return self.errands.send(Recipient::Node(coordinator), &errand).await;
        }
        let command = Command::Compacting { partition: partition.id(), removed };
        let outcome = self.proposer.propose(topic.shard_of(partition.id().index), command).await?;
        Ok(outcome.inspect(|applied| log_losses(partition, applied)).is_ok())
    }

    async fn roll_for_compaction(&self, topic: &Topic, eagerness: Eagerness) -> Result<(), Error> {
        let roll = |partition: &Arc<Partition>| {
            let (survey, partition) = (topic.survey(&self.store, partition), partition.id());
            let active =
                survey.log.segments.last().filter(|it| it.base_offset == survey.sealed_until)?;
            let is_due =
                must_roll_to_compact(&survey.config, active.first_appended_at, &survey.log);
            let command = Command::Roll { partition, below: active.next_offset };
            (is_due || eagerness == Eagerness::Now)
                .then(|| Proposal::new(topic.shard_of(partition.index), command))
        };
        self.proposer.propose_all(topic.partitions.iter().filter_map(roll).collect()).await?;
        Ok(())
    }

    async fn compact_partition(
        &self,
        topic: &Topic,
        partition: &Arc<Partition>,
        eagerness: Eagerness,
    ) -> Result<(), Error> {
        if partition.is_metadata_only() {
            return Ok(self.topology.follow_compaction(partition).await?);
        }
        let _turn = self.cleaner.compaction_turn.lock().await;
        // More keys than memory holds take several passes, up to where the first was to go.
        let mut goal = None;
        while !self.is_paused() {
            let survey = topic.survey(&self.store, partition);
            let is_wanted = |is_due| match goal {
                Some(goal) => survey.progress.clean_until < goal,
                None => is_due || eagerness == Eagerness::Now,
            };
            let reach = match survey.compaction(&survey.config).filter(|it| is_wanted(it.is_due)) {
                Some(plan) => plan.reach,
                None if must_erase_below_mark(&survey.config, &survey.log) => {
                    Reach::below_mark(survey.log.low)
                }
                None => return Ok(()),
            };
            if survey.progress.first_tombstone.is_some_and(|first| first < reach.tombstones_until) {
                self.indexes.save_index_through(topic, partition, reach.tombstones_until).await?;
            }
            goal.get_or_insert(reach.until);
            let memory_bytes = self.settings.compaction_memory_bytes;
            let pass = Compaction::new(partition.clone(), &survey, reach, memory_bytes);
            if !self.run_pass(topic, partition, pass).await? {
                break;
            }
        }
        Ok(())
    }

    /// False if it had to give way to a group.
    async fn run_pass(
        &self,
        topic: &Topic,
        partition: &Arc<Partition>,
        mut pass: Compaction,
    ) -> Result<bool, Error> {
        let store = &self.store;
        let ended = loop {
            let (began, journalled) = (Instant::now(), store.journal_bytes());
            let (this, partition_now) = (self.clone(), partition.clone());
            let step;
            let take_step = move || (this.step(&partition_now, &mut pass), pass);
            (step, pass) = store.environment().blocking(take_step).await;
            match step {
                Ok(Step::Unfinished) => {}
                Ok(Step::Removing(removed)) => {
                    match self.report_compaction(topic, partition, removed).await {
                        Ok(true) => continue,
                        refused => break refused,
                    }
                }
                ended => break ended.map(|_| true),
            }
            if store.journal_bytes() > journalled {
                // Someone is writing, so take at most half of a core and of the disk's time.
                sleep(began.elapsed()).await;
            }
            if partition.garbage_bytes() >= MAX_GARBAGE_BYTES {
                // The pass is no less correct for a checkpoint that failed.
                _ = store.checkpoint().await;
            }
        };
        let cleaned_up = store.environment().blocking(move || pass.clean_up()).await;
        ended.and_then(|ended| Ok(cleaned_up.map(|()| ended)?))
    }

    fn step(&self, partition: &Partition, pass: &mut Compaction) -> Result<Step, Error> {
        if self.stop.is_raised() {
            return Err(StoreError::Closed.into());
        }
        if self.is_paused() {
            return Ok(Step::Finished);
        }
        self.store.check_space_to_stage()?;
        pass.step().map_err(|error| match partition.is_deleted() {
            true => explain_read_error(ReadError::Deleted, partition, Offset::ZERO),
            false => explain_read_error(error, partition, Offset::ZERO),
        })
    }
}
