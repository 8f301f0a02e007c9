//! Retention: explaining it, previewing it, running it, and trimming by hand. A pause stops all
//! that removes data but the trim.
//!
//! All four ask the same pure function, [`plan`], so what is explained is what happens.

mod background;
mod compact;
mod enforce;
mod error;
mod trim;
mod usage;

use std::collections::BTreeMap;
use std::sync::Arc;

use lowwater_access::{Resource, Right};
use lowwater_partition::Partition;
use lowwater_record::Offset;
use lowwater_retention::{Cut, Hold, Holder, Log, Plan, Reader, Standing, TopicConfig, plan};
use lowwater_state::{Command, ShardId};
use lowwater_store::{Environment, Proposal, Proposer, Store};

pub(crate) use background::{Cleaner, keep_compacting, keep_enforcing};
pub(crate) use compact::Eagerness;
pub use error::{LargestTopic, RetentionError};
pub use trim::Trim;

pub(crate) use usage::Usage;

use crate::errands::Errands;
use crate::refusal::Explainer;
use crate::service::Service;
use crate::stop::StopSignal;
use crate::tables::Indexes;
use crate::topics::{TopicCache, edited};
use crate::topology::Topology;
use crate::{Change, Error, Settings, Topic, Transactions};

/// Explains and enforces retention. The coordinator moves the marks, and every node frees its own disk.
pub type Retention = Service<RetentionState>;

/// What [`Retention`] owns and uses.
pub struct RetentionState {
    pub(crate) store: Arc<Store>,
    pub(crate) proposer: Proposer,
    pub(crate) settings: Arc<Settings>,
    pub(crate) cache: Arc<TopicCache>,
    pub(crate) explainer: Arc<Explainer>,
    pub(crate) stop: Arc<StopSignal>,
    pub(crate) cleaner: Arc<Cleaner>,
    pub(crate) indexes: Arc<Indexes>,
    pub(crate) topology: Arc<dyn Topology>,
    pub(crate) errands: Errands,
    /// A cut aborts the transactions that are in its way.
    pub(crate) transactions: Transactions,
}

/// What a topic keeps, what would go now, and who holds the rest.
#[derive(Clone, Debug)]
pub struct Explanation {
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

impl Retention {
    fn explain_under(&self, topic: &Topic, config: Arc<TopicConfig>) -> Explanation {
        let explain = |partition: &Arc<Partition>| {
            let mut survey = topic.survey(&self.store, partition);
            let compaction = config.cleanup.compact.then(|| CompactionStatus {
                clean_until: survey.progress.clean_until,
                is_due: survey.compaction(&config).is_some_and(|plan| plan.is_due),
                fault: self.cleaner.fault(partition.id()),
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
        Explanation { partitions, is_paused: self.is_paused(), config }
    }

    /// Of the groups that the user has no grant on, only those that hold data show, with no name.
    fn hide_groups(&self, config: &TopicConfig, log: &mut Log, plan: &mut Plan) {
        log.holds.readers.retain(|it| {
            self.user.may(None, Resource::Group, &it.group)
                || it.standing(config) == Standing::Holding
        });
        let holder = match &mut plan.held_by {
            Some(Hold { holder: Holder::Group(reader), .. }) => Some(reader),
            _ => None,
        };
        for reader in log.holds.readers.iter_mut().chain(holder) {
            reader.group = self.user.shown_group(reader.group.clone());
        }
    }

    /// Says what a topic keeps, and why.
    pub fn explain(&self, topic: &str) -> Result<Explanation, Error> {
        let topic = self.cache.get(&self.user, None, topic)?;
        Ok(self.explain_under(&topic, topic.config.clone()))
    }

    /// The explanation as it would be after these changes to the settings. Changes nothing.
    pub fn preview(
        &self,
        topic: &str,
        changes: &BTreeMap<String, Option<String>>,
    ) -> Result<Explanation, Error> {
        let topic = self.cache.get(&self.user, Right::Admin, topic)?;
        let config = self
            .cache
            .defaults()
            .config(&edited(Some(&topic), &Change::alter(None, changes).settings)?)?;
        Ok(self.explain_under(&topic, Arc::new(config)))
    }

    /// Applies retention now, compacts all that may be compacted, and frees the disk.
    pub async fn run(&self, name: &str) -> Result<Explanation, Error> {
        let (this, topic) = (self.unrestricted(), self.cache.get(&self.user, Right::Admin, name)?);
        self.proposer.check_open()?;
        if self.is_paused() {
            return Err(Error::Retention(RetentionError::Paused));
        }
        Environment::uninterrupted(async move {
            let topics = [topic];
            this.keep_time().await?;
            this.enforce(&topics, |_| true).await?;
            this.compact(&topics[0], Eagerness::Now).await?;
            // A rewritten batch may be larger than its share, and an earlier cut may have had to go first.
            if topics[0].partitions.iter().any(|partition| partition.is_over_cap()) {
                this.enforce(&topics, |_| true).await?;
                this.compact(&topics[0], Eagerness::Now).await?;
            }
            Ok::<_, Error>(())
        })
        .await?;
        self.explain(name)
    }

    /// Whether retention is paused, as it is after a restore.
    pub fn is_paused(&self) -> bool {
        self.store.shards()[ShardId::METADATA].is_retention_paused()
    }

    /// Pauses or resumes retention on all topics, across restarts. From when a pause returns,
    /// nothing is removed by age, size, a cap or compaction, and no group comes nearer to idle.
    pub async fn pause(&self, is_paused: bool) -> Result<(), Error> {
        self.user.authorize_admin()?;
        self.proposer.broadcast(|| Command::PauseRetention { is_paused }).await?;
        self.errands.announce().await;
        if is_paused {
            // A compaction that is under way ends at its next step.
            self.cleaner.await_compaction().await;
        }
        tracing::info!("retention is {}", if is_paused { "paused" } else { "running" });
        Ok(())
    }

    /// Has all shards agree with the metadata shard, if a coordinator stopped halfway through a pause.
    pub(crate) async fn reconcile_pause(&self) -> Result<(), Error> {
        let is_paused = self.is_paused();
        if self.store.shards().iter().any(|(_, shard)| shard.is_retention_paused() != is_paused) {
            self.proposer.broadcast(|| Command::PauseRetention { is_paused }).await?;
        }
        Ok(())
    }

    /// Gives the shards whose time needs it a command. Reading the clock also notices a step.
    pub(crate) async fn keep_time(&self) -> Result<(), Error> {
        let now = self.store.now();
        if self.proposer.is_coordinator() {
            let proposals = {
                let shards = self.store.shards();
                let recorded = shards.uptime();
                let due = shards.iter().map(|(id, shard)| (id, shard.time_command(now, recorded)));
                due.filter_map(|(id, command)| Some(Proposal::new(id, command?))).collect()
            };
            self.proposer.propose_all(proposals).await?;
        }
        Ok(())
    }
}
