//! Retention: explaining it, previewing it, running it, and trimming by hand. A pause stops all
//! that removes data but the trim.
//!
//! All four ask the same pure function, [`plan`], so what is explained is what happens.

mod background;
mod compact;
mod enforce;
mod trim;
mod usage;

use std::collections::BTreeMap;
use std::sync::Arc;

use lowwater_partition::{Partition, Survey};
use lowwater_record::Offset;
use lowwater_retention::{Cut, Hold, Holder, Log, Plan, Reader, Standing, TopicConfig, plan};
use lowwater_state::{Command, ShardId};
use lowwater_store::{Environment, Proposal};

pub(crate) use background::Cleaner;
pub(crate) use compact::Eagerness;
pub use trim::Trim;
pub use usage::LargestTopic;
pub(crate) use usage::Usage;

use crate::{Broker, Error, Resource, Right, Topic};

/// What a topic keeps, what would go now, and who holds the rest.
#[derive(Clone, Debug)]
pub struct Retention {
    /// The settings that this was worked out under.
    pub config: Arc<TopicConfig>,
    /// If so, nothing goes, and the plans are those that resuming would carry out.
    pub is_paused: bool,
    pub partitions: Vec<PartitionRetention>,
}

/// The explanation of one partition.
#[derive(Clone, Debug)]
pub struct PartitionRetention {
    pub partition: u32,
    /// Its marks, its segments and its groups.
    pub log: Log,
    pub plan: Plan,
    /// For each of the log's readers, how many of its unread records the plan removes.
    pub would_lose: Vec<u64>,
    /// What can be appended before a cap that rejects is reached, if there is one.
    pub room_bytes: Option<u64>,
    /// `None` unless the topic is compacted.
    pub compaction: Option<CompactionStatus>,
}

impl PartitionRetention {
    /// Where the settings would put the mark if nothing held it, hard caps included.
    pub fn wanted(&self) -> Option<Cut> {
        self.plan.forced.into_iter().chain(self.plan.wanted).max_by_key(|cut| cut.offset)
    }
}

/// How far a partition is compacted.
#[derive(Clone, Debug)]
pub struct CompactionStatus {
    /// No key has two records below this offset.
    pub clean_until: Offset,
    /// Whether the next check will compact it.
    pub is_due: bool,
    /// Why the last try failed.
    pub fault: Option<Arc<str>>,
}

impl Broker {
    fn survey(&self, topic: &Topic, partition: &Partition) -> Survey {
        let shard = topic.shard_of(partition.id().index);
        let now = self.store().now();
        self.store().shards()[shard].survey(partition, now)
    }

    fn explain_under(&self, topic: &Topic, config: Arc<TopicConfig>) -> Retention {
        let explain = |partition: &Arc<Partition>| {
            let mut survey = self.survey(topic, partition);
            let compaction = config.cleanup.compact.then(|| CompactionStatus {
                clean_until: survey.progress.clean_until,
                is_due: survey.compaction(&config).is_some_and(|plan| plan.is_due),
                fault: self.inner.cleaner.fault(partition.id()),
            });
            let mut plan = plan(&config, &survey.log);
            self.hide_groups(&config, &mut survey.log, &mut plan);
            let would_lose = |reader: &Reader| {
                let passed = reader.offset.max(survey.log.low)..plan.mark;
                partition.count_records(passed).min(reader.backlog.lag)
            };
            PartitionRetention {
                partition: partition.id().index,
                would_lose: survey.log.holds.readers.iter().map(would_lose).collect(),
                room_bytes: partition.room_under(&config),
                log: survey.log,
                plan,
                compaction,
            }
        };
        let partitions = topic.partitions.iter().map(explain).collect();
        Retention { partitions, is_paused: self.is_retention_paused(), config }
    }

    /// Of the groups that the user has no grant on, only those that hold data show, with no name.
    fn hide_groups(&self, config: &TopicConfig, log: &mut Log, plan: &mut Plan) {
        log.holds.readers.retain(|it| {
            self.may(None, Resource::Group, &it.group) || it.standing(config) == Standing::Holding
        });
        let holder = match &mut plan.held_by {
            Some(Hold { holder: Holder::Group(reader), .. }) => Some(reader),
            _ => None,
        };
        for reader in log.holds.readers.iter_mut().chain(holder) {
            reader.group = self.shown_group(reader.group.clone());
        }
    }

    /// Says what a topic keeps, and why.
    pub fn explain_retention(&self, topic: &str) -> Result<Retention, Error> {
        let topic = self.topic(topic)?;
        Ok(self.explain_under(&topic, topic.config.clone()))
    }

    /// The explanation as it would be after these changes to the settings. Changes nothing.
    pub fn preview_retention(
        &self,
        topic: &str,
        changes: &BTreeMap<String, Option<String>>,
    ) -> Result<Retention, Error> {
        let topic = self.topic_for(Right::Admin, topic)?;
        let config = self.config_with(&topic.overrides_after(changes)?)?;
        Ok(self.explain_under(&topic, Arc::new(config)))
    }

    /// Applies retention now, compacts all that may be compacted, and frees the disk.
    pub async fn run_retention(&self, name: &str) -> Result<Retention, Error> {
        let (broker, topic) = (self.unrestricted(), self.topic_for(Right::Admin, name)?);
        self.check_coordinating()?;
        if self.is_retention_paused() {
            return Err(Error::RetentionPaused);
        }
        Environment::uninterrupted(async move {
            let topics = [topic];
            broker.keep_time().await?;
            broker.enforce(&topics, |_| true).await?;
            broker.compact(&topics[0], Eagerness::Now).await?;
            // A rewritten batch may be larger than its share, and an earlier cut may have had to go first.
            if topics[0].partitions.iter().any(|partition| partition.is_over_cap()) {
                broker.enforce(&topics, |_| true).await?;
                broker.compact(&topics[0], Eagerness::Now).await?;
            }
            Ok::<_, Error>(())
        })
        .await?;
        self.explain_retention(name)
    }

    /// Whether retention is paused, as it is after a restore.
    pub fn is_retention_paused(&self) -> bool {
        self.store().shards()[ShardId::METADATA].is_retention_paused()
    }

    /// Pauses or resumes retention on all topics, across restarts. From when a pause returns,
    /// nothing is removed by age, size, a cap or compaction, and no group comes nearer to idle.
    pub async fn pause_retention(&self, is_paused: bool) -> Result<(), Error> {
        self.authorize_admin()?;
        self.broadcast(|| Command::PauseRetention { is_paused }).await?;
        self.announce().await;
        if is_paused {
            // A compaction that is under way ends at its next step.
            self.inner.cleaner.await_compaction().await;
        }
        tracing::info!("retention is {}", if is_paused { "paused" } else { "running" });
        Ok(())
    }

    /// Has all shards agree with the metadata shard, if a coordinator stopped halfway through a pause.
    pub(crate) async fn settle_pause(&self) -> Result<(), Error> {
        let is_paused = self.is_retention_paused();
        if self.store().shards().iter().any(|(_, shard)| shard.is_retention_paused() != is_paused) {
            self.broadcast(|| Command::PauseRetention { is_paused }).await?;
        }
        Ok(())
    }

    /// Gives the shards whose time needs it a command. Reading the clock also notices a step.
    pub(crate) async fn keep_time(&self) -> Result<(), Error> {
        let now = self.store().now();
        if self.has_authority() {
            let proposals = {
                let shards = self.store().shards();
                let recorded = shards.uptime();
                let due = shards.iter().map(|(id, shard)| (id, shard.time_command(now, recorded)));
                due.filter_map(|(id, command)| Some(Proposal::new(id, command?))).collect()
            };
            self.propose_all(proposals).await?;
        }
        Ok(())
    }
}
