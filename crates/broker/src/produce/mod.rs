//! Producing. All that can be a client's fault is found before anything is stored or created.

mod arrivals;
mod batches;
mod check;
mod draft;
mod error;
mod router;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use lowwater_access::{Resource, Right};
use lowwater_record::{Offset, Timestamp, partition_for_key};
use lowwater_retention::TopicConfig;
use lowwater_state::{Append, Command, Work};
use lowwater_store::{LARGEST_REQUEST_BYTES, Proposal, Proposer, Store, Urgency};

pub use batches::StoredBatch;
pub use check::{CheckedBatch, ClientBatch};
pub use draft::{Draft, NewRecord, Placed};

pub(crate) use arrivals::Arrivals;
pub use error::ProduceError;
pub(crate) use router::Router;

use crate::read::Scanner;
use crate::refusal::Explainer;
use crate::service::Service;
use crate::topics::TopicCache;
use crate::{Error, Settings, Topic, TopicError};

/// Tools look for these. An empty one would tell a lag monitor that no group is behind.
const KAFKAS_INTERNAL_TOPICS: [&str; 5] = [
    "__cluster_metadata",
    "__consumer_offsets",
    "__remote_log_metadata",
    "__share_group_state",
    "__transaction_state",
];

/// Has a topic made with the defaults, by whichever node coordinates.
pub(crate) type CreateTopic =
    dyn Fn(Arc<str>) -> BoxFuture<'static, Result<(), Error>> + Send + Sync;

/// Appends records that depend on nothing else. Any node does that.
pub type Produce = Service<ProduceState>;

/// What [`Produce`] owns and uses.
pub struct ProduceState {
    pub(crate) store: Arc<Store>,
    pub(crate) appends: Proposer,
    pub(crate) settings: Arc<Settings>,
    pub(crate) cache: Arc<TopicCache>,
    pub(crate) scanner: Scanner,
    pub(crate) explainer: Arc<Explainer>,
    pub(crate) arrivals: Arrivals,
    pub(crate) create_topic: Box<CreateTopic>,
}

/// An id for a new idempotent producer. Being random, it needs no write.
pub(crate) fn new_producer_id(store: &Store) -> i64 {
    // JavaScript's numbers have 53 bits.
    (store.random_id() % (1 << 53)) as i64
}

fn check_size(topic: &Arc<str>, config: &TopicConfig, batch_bytes: usize) -> Result<(), Error> {
    let (bytes, limit) = (batch_bytes as u64, config.max_message_bytes);
    if bytes > limit {
        Err(Error::Produce(ProduceError::RecordTooLarge { topic: topic.clone(), bytes, limit }))
    } else {
        Ok(())
    }
}

fn lacks_key(config: &TopicConfig, key: Option<&[u8]>) -> bool {
    key.is_none() && config.cleanup.compact
}

fn deletes_key(config: &TopicConfig, value: Option<&[u8]>) -> bool {
    value.is_none() && config.cleanup.compact
}

/// Whether records may have these timestamps, which are their earliest and their latest.
fn check_timestamps(
    topic: &Arc<str>,
    config: &TopicConfig,
    now: Timestamp,
    [earliest, latest]: [Timestamp; 2],
) -> Result<(), Error> {
    let allowed = config.allowed_timestamps(now);
    let (timestamp, side) = match () {
        () if earliest < *allowed.start() => (earliest.0, "before"),
        () if latest > *allowed.end() => (latest.0, "after"),
        () => return Ok(()),
    };
    Err(Error::Produce(ProduceError::TimestampOutOfRange {
        topic: topic.clone(),
        timestamp,
        side,
        now: now.0,
    }))
}

/// Whether a record with this key may go to this one of `count` partitions.
fn check_home(
    topic: &Arc<str>,
    config: &TopicConfig,
    key: Option<&[u8]>,
    [partition, count]: [u32; 2],
) -> Result<(), Error> {
    match key.filter(|_| config.table).map(|key| partition_for_key(key, count)) {
        Some(home) if home != partition => Err(Error::Produce(ProduceError::WrongPartition {
            topic: topic.clone(),
            partition,
            home,
        })),
        _ => Ok(()),
    }
}

/// Tiny records, or one long key on every line, make far more than the request that brought them.
pub(crate) fn check_totals(records: usize, bytes: usize) -> Result<(), Error> {
    let totals =
        [(records, 2_000_000, "records"), (bytes, LARGEST_REQUEST_BYTES, "bytes of records")];
    let passed = totals.into_iter().find(|(total, limit, _)| total > limit);
    passed.map_or(Ok(()), |(_, limit, unit)| {
        Err(Error::Produce(ProduceError::RequestTooLarge { limit, unit }))
    })
}

/// The command for an append that depends on nothing else.
fn plain(topic: &Topic, append: Append, urgency: Urgency, must_follow: bool) -> Proposal {
    let shard = topic.shard_of(append.partition.index);
    Proposal {
        shard,
        command: Command::Do(Work { appends: vec![append], must_follow, ..Work::default() }),
        urgency,
    }
}

impl Produce {
    /// Whether a topic of this name is created for whoever writes to it.
    fn creates_on_demand(&self, name: &str) -> bool {
        self.settings.creates_topics && !KAFKAS_INTERNAL_TOPICS.contains(&name)
    }

    async fn create_on_demand(&self, name: &str) -> Result<Arc<Topic>, Error> {
        (self.create_topic)(name.into()).await?;
        self.cache.find(name)
    }

    /// Finds a topic. If it is missing and topics are created on demand, a writer creates it.
    pub async fn topic_on_demand(&self, name: &str) -> Result<Arc<Topic>, Error> {
        let may = |right| self.user.may(right, Resource::Topic, name);
        match self.cache.get(&self.user, None, name) {
            Err(Error::Topic(TopicError::NotFound { .. }))
                if self.creates_on_demand(name) && (may(Right::Write) || may(Right::Admin)) =>
            {
                self.create_on_demand(name).await
            }
            topic => topic,
        }
    }

    /// `turn` chooses the partition of keyless records. By default each takes its turn.
    pub(crate) fn draft(&self, topic: &str, turn: Option<u32>) -> Result<Draft, Error> {
        match self.cache.get(&self.user, Right::Write, topic) {
            Ok(topic) => Ok(self.draft_for(&topic, turn.unwrap_or_else(|| topic.next_turn()))),
            Err(Error::Topic(TopicError::NotFound { topic })) if self.creates_on_demand(&topic) => {
                let router = Router::new(self.settings.default_partitions, turn.unwrap_or(0));
                let config = Arc::new(self.cache.defaults().config(&Default::default())?);
                Ok(Draft::new(topic, config, router, self.store.now().time_of_day))
            }
            Err(error) => Err(error),
        }
    }

    fn draft_for(&self, topic: &Topic, turn: u32) -> Draft {
        let router = Router::new(topic.partition_count(), turn);
        Draft::new(topic.name().clone(), topic.config.clone(), router, self.store.now().time_of_day)
    }

    /// Seals a draft and finds its topic as it is now, creating it if need be.
    pub(crate) async fn bind(&self, mut draft: Draft) -> Result<(Draft, Arc<Topic>), Error> {
        self.user.authorize(Right::Write, Resource::Topic, draft.topic())?;
        draft.seal();
        let topic = match self.cache.find(draft.topic()) {
            Err(_) if self.creates_on_demand(draft.topic()) && draft.may_create_topic => {
                self.create_on_demand(draft.topic()).await?
            }
            topic => topic?,
        };
        if draft.fits(&topic) {
            return Ok((draft, topic));
        }
        // The topic was created or changed while the draft was being filled.
        let fitting = self.draft_for(&topic, draft.router.turn);
        Ok((self.store.environment().blocking(move || draft.copy_into(fitting)).await?, topic))
    }

    /// Stores a draft's records, as durably as their topic asks, and says where each went.
    pub(crate) async fn append(&self, draft: Draft) -> Result<Vec<Placed>, Error> {
        if draft.is_empty() {
            return Ok(Vec::new());
        }
        let (mut draft, topic) = self.bind(draft).await?;
        let proposals = draft
            .take_appends(&topic)
            .map(|(append, urgency)| plain(&topic, append, urgency, false));
        let proposals = proposals.collect();
        let stored = async { self.appends.submit(proposals).await?.await };
        let outcomes = stored.await.map_err(|error| self.explainer.full_disk(&self.user, error))?;

        let mut base_offsets = Vec::with_capacity(outcomes.len());
        for outcome in outcomes {
            let applied = outcome
                .map_err(|it| self.explainer.refusal(&self.user, it, |_| topic.name().clone()))?;
            base_offsets
                .extend(applied.appended.iter().map(|(id, it)| ((0, id.index), it.base_offset)));
        }
        Ok(number_records(draft.partitions().map(|partition| (0, partition)), base_offsets))
    }
}

/// Numbers a request's records from where each partition's begin. Both are given by the topic's
/// number in the request, and the partition.
pub(crate) fn number_records(
    routes: impl Iterator<Item = (u32, u32)>,
    base_offsets: impl IntoIterator<Item = ((u32, u32), Offset)>,
) -> Vec<Placed> {
    let mut next = BTreeMap::from_iter(base_offsets);
    let place = |route: (u32, u32)| {
        let next = next.entry(route).or_default();
        Placed { partition: route.1, offset: std::mem::replace(next, *next + 1) }
    };
    routes.map(place).collect()
}
