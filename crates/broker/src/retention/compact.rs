//! Drives compaction: one partition at a time, in steps, at a pace that gives way to producers.

use std::sync::Arc;

use lowwater_partition::{Compaction, Partition, ReadError};
use lowwater_record::Offset;
use lowwater_retention::must_roll_to_compact;
use lowwater_store::{Command, Proposal, StoreError};
use tokio::time::{Instant, sleep};

use crate::read::explain_read_error;
use crate::{Broker, Error, Topic};

/// Replaced segments stay on disk until a checkpoint, so one is taken when this much waits.
const MAX_GARBAGE_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Eagerness {
    /// As the settings ask.
    WhenDue,
    /// The active segment too, and whatever the dirty ratio.
    Now,
}

impl Broker {
    /// Compacts a topic. A partition that fails holds up no other; the first failure is returned.
    pub(crate) async fn compact(&self, topic: &Topic, eagerness: Eagerness) -> Result<(), Error> {
        if !topic.config.cleanup.compact || self.is_retention_paused() {
            return Ok(());
        }
        if self.has_authority() {
            self.roll_for_compaction(topic, eagerness).await?;
            if eagerness == Eagerness::Now {
                self.ask_to_compact(topic).await?;
            }
        }
        let mut outcome = Ok(());
        for partition in &topic.partitions {
            if eagerness == Eagerness::Now || !self.inner.cleaner.has_just_failed(partition.id()) {
                let compacted = self.compact_partition(topic, partition, eagerness).await;
                self.inner.cleaner.note_outcome(partition, &compacted);
                outcome = outcome.and(compacted);
            }
        }
        self.free_space(&Vec::from_iter(topic.partitions.iter().map(|it| (topic, it)))).await?;
        // Only now are the swaps durable, so only now may the tombstones' time begin.
        let cleaned = |partition: &Arc<Partition>| {
            let (survey, partition) = (self.survey(topic, partition), partition.id());
            let command = Command::Cleaned { partition, until: survey.progress.clean_until };
            survey
                .has_unrecorded_cleaning()
                .then(|| Proposal::new(topic.shard_of(partition.index), command))
        };
        if self.has_authority() {
            self.propose_all(topic.partitions.iter().filter_map(cleaned).collect()).await?;
        }
        outcome
    }

    async fn roll_for_compaction(&self, topic: &Topic, eagerness: Eagerness) -> Result<(), Error> {
        let roll = |partition: &Arc<Partition>| {
            let (survey, partition) = (self.survey(topic, partition), partition.id());
            let active =
                survey.log.segments.last().filter(|it| it.base_offset == survey.sealed_until)?;
            let is_due =
                must_roll_to_compact(&survey.config, active.first_appended_at, survey.log.now);
            let command = Command::Roll { partition, below: active.next_offset };
            (is_due || eagerness == Eagerness::Now)
                .then(|| Proposal::new(topic.shard_of(partition.index), command))
        };
        self.propose_all(topic.partitions.iter().filter_map(roll).collect()).await?;
        Ok(())
    }

    async fn compact_partition(
        &self,
        topic: &Topic,
        partition: &Arc<Partition>,
        eagerness: Eagerness,
    ) -> Result<(), Error> {
        if let Some(cluster) = self.cluster().filter(|_| partition.is_outline()) {
            return Ok(cluster.follow_compaction(partition).await?);
        }
        let _turn = self.inner.cleaner.compaction_turn.lock().await;
        // More keys than memory holds take several passes, up to where the first was to go.
        let mut goal = None;
        while !self.is_retention_paused() {
            let survey = self.survey(topic, partition);
            let is_wanted = |is_due| match goal {
                Some(goal) => survey.progress.clean_until < goal,
                None => is_due || eagerness == Eagerness::Now,
            };
            let Some(plan) = survey.compaction(&survey.config).filter(|it| is_wanted(it.is_due))
            else {
                return Ok(());
            };
            if survey
                .progress
                .first_tombstone
                .is_some_and(|first| first < plan.reach.tombstones_until)
            {
                self.save_index_through(topic, partition, plan.reach.tombstones_until).await?;
            }
            goal.get_or_insert(plan.reach.until);
            let memory_bytes = self.inner.settings.compaction_memory_bytes;
            self.run_pass(
                partition,
                Compaction::new(partition.clone(), &survey, plan.reach, memory_bytes),
            )
            .await?;
        }
        Ok(())
    }

    async fn run_pass(
        &self,
        partition: &Arc<Partition>,
        mut pass: Compaction,
    ) -> Result<(), Error> {
        let store = self.store();
        loop {
            let (began, journalled) = (Instant::now(), store.journal_bytes());
            let (broker, partition_now) = (self.clone(), partition.clone());
            let step = move || match broker.step(&partition_now, &mut pass) {
                Ok(true) => Ok(Some(pass)),
                Ok(false) => Ok(pass.clean_up().map(|()| None)?),
                Err(error) => {
                    _ = pass.clean_up();
                    Err(error)
                }
            };
            match store.environment().blocking(step).await? {
                Some(unfinished) => pass = unfinished,
                None => return Ok(()),
            }
            if store.journal_bytes() > journalled {
                // Someone is writing, so take at most half of a core and of the disk's time.
                sleep(began.elapsed()).await;
            }
            if partition.garbage_bytes() >= MAX_GARBAGE_BYTES {
                // The pass is no less correct for a checkpoint that failed.
                _ = store.checkpoint().await;
            }
        }
    }

    fn step(&self, partition: &Partition, pass: &mut Compaction) -> Result<bool, Error> {
        if self.is_stopping() {
            return Err(StoreError::Closed.into());
        }
        if self.is_retention_paused() {
            return Ok(false);
        }
        self.store().check_space_to_stage()?;
        pass.step().map_err(|error| match partition.is_deleted() {
            true => explain_read_error(ReadError::Deleted, partition, Offset::ZERO),
            false => explain_read_error(error, partition, Offset::ZERO),
        })
    }
}
