//! Producing. All that can be a client's fault is found before anything is stored or created.

mod arrivals;
mod batches;
mod check;
mod draft;
mod router;

use std::collections::BTreeMap;
use std::sync::Arc;

use lowwater_record::{Offset, Timestamp, partition_for_key};
use lowwater_retention::TopicConfig;
use lowwater_state::{Append, Command, Work};
use lowwater_store::{LARGEST_REQUEST_BYTES, Proposal, Urgency};

pub use batches::StoredBatch;
pub use check::{CheckedBatch, ClientBatch};
pub use draft::{Draft, NewRecord, Placed};

pub(crate) use arrivals::Arrivals;
pub(crate) use router::Router;

use crate::{Broker, Error, Resource, Right, Topic};

fn check_size(topic: &Arc<str>, config: &TopicConfig, batch_bytes: usize) -> Result<(), Error> {
    let (bytes, limit) = (batch_bytes as u64, config.max_message_bytes);
    if bytes > limit {
        Err(Error::RecordTooLarge { topic: topic.clone(), bytes, limit })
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
    Err(Error::TimestampOutOfRange { topic: topic.clone(), timestamp, side, now: now.0 })
}

/// Whether a record with this key may go to this one of `count` partitions.
fn check_home(
    topic: &Arc<str>,
    config: &TopicConfig,
    key: Option<&[u8]>,
    [partition, count]: [u32; 2],
) -> Result<(), Error> {
    match key.filter(|_| config.table).map(|key| partition_for_key(key, count)) {
        Some(home) if home != partition => {
            Err(Error::WrongPartition { topic: topic.clone(), partition, home })
        }
        _ => Ok(()),
    }
}

/// Tiny records, or one long key on every line, make far more than the request that brought them.
pub(crate) fn check_totals(records: usize, bytes: usize) -> Result<(), Error> {
    let totals =
        [(records, 2_000_000, "records"), (bytes, LARGEST_REQUEST_BYTES, "bytes of records")];
    let passed = totals.into_iter().find(|(total, limit, _)| total > limit);
    passed.map_or(Ok(()), |(_, limit, unit)| Err(Error::RequestTooLarge { limit, unit }))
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

impl Broker {
    /// Starts a request to a topic. If topics are created on demand, it need not exist yet.
    pub fn draft(&self, topic: &str) -> Result<Draft, Error> {
        self.draft_with_turn(topic, None)
    }

    pub(crate) fn draft_with_turn(&self, topic: &str, turn: Option<u32>) -> Result<Draft, Error> {
        match self.topic_for(Right::Write, topic) {
            Ok(topic) => Ok(self.draft_for(&topic, turn.unwrap_or_else(|| topic.next_turn()))),
            Err(Error::TopicNotFound { topic }) if self.creates_on_demand(&topic) => {
                let router = Router::new(self.inner.settings.default_partitions, turn.unwrap_or(0));
                let config = Arc::new(self.config_with(&Default::default())?);
                Ok(Draft::new(topic, config, router, self.store().now().time_of_day))
            }
            Err(error) => Err(error),
        }
    }

    fn draft_for(&self, topic: &Topic, turn: u32) -> Draft {
        let router = Router::new(topic.partition_count(), turn);
        Draft::new(
            topic.name().clone(),
            topic.config.clone(),
            router,
            self.store().now().time_of_day,
        )
    }

    /// Seals a draft, and gives its topic if that is unchanged and one partition takes all records.
    pub(crate) fn topic_of_lone_share(&self, draft: &mut Draft) -> Option<Arc<Topic>> {
        draft.seal();
        self.inner
            .topics
            .get(draft.topic())
            .filter(|topic| draft.share_count() == 1 && draft.fits(topic))
            .filter(|topic| self.may(Right::Write, Resource::Topic, topic.name()))
    }

    /// Seals a draft and finds its topic as it is now, creating it if need be.
    pub(crate) async fn bind(&self, mut draft: Draft) -> Result<(Draft, Arc<Topic>), Error> {
        self.authorize(Right::Write, Resource::Topic, draft.topic())?;
        draft.seal();
        let topic = match self.find_topic(draft.topic()) {
            Err(_) if self.creates_on_demand(draft.topic()) && draft.may_create_topic => {
                Box::pin(self.create_on_demand(draft.topic())).await?
            }
            topic => topic?,
        };
        if draft.fits(&topic) {
            return Ok((draft, topic));
        }
        // The topic was created or changed while the draft was being filled.
        let fitting = self.draft_for(&topic, draft.router.turn);
        Ok((self.store().environment().blocking(move || draft.copy_into(fitting)).await?, topic))
    }

    /// Stores a draft's records, as durably as their topic asks, and says where each went.
    pub async fn produce(&self, draft: Draft) -> Result<Vec<Placed>, Error> {
        if draft.is_empty() {
            return Ok(Vec::new());
        }
        let (mut draft, topic) = self.bind(draft).await?;
        let proposals = draft
            .take_appends(&topic)
            .map(|(append, urgency)| plain(&topic, append, urgency, false));
        let proposals = proposals.collect();
        let stored = async { self.inner.appends.submit(proposals).await?.await };
        let outcomes = stored.await.map_err(|error| self.explain_full_disk(error))?;

        let mut next_offsets: BTreeMap<u32, Offset> = BTreeMap::new();
        for outcome in outcomes {
            let applied =
                outcome.map_err(|it| self.explain_refusal(it, |_| topic.name().clone()))?;
            next_offsets.extend(applied.appended.iter().map(|(id, it)| (id.index, it.base_offset)));
        }
        let place = |partition| {
            let next = next_offsets.entry(partition).or_default();
            Placed { partition, offset: std::mem::replace(next, *next + 1) }
        };
        Ok(draft.partitions().map(place).collect())
    }
}
