//! Producing. All that can be a client's fault is found before anything is stored or created.

mod batches;
mod draft;

use std::collections::BTreeMap;
use std::sync::Arc;

use lowwater_record::Offset;
use lowwater_retention::{Overrides, TopicConfig};
use lowwater_store::{Append, Command, Proposal, Urgency, Work};

pub use batches::{CheckedBatch, StoredBatch};
pub use draft::{Draft, NewRecord, Placed};

use crate::{Broker, Error, Topic};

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

fn check_key(topic: &Arc<str>, config: &TopicConfig, key: Option<&[u8]>) -> Result<(), Error> {
    if lacks_key(config, key) {
        Err(Error::KeyRequired { topic: topic.clone(), places: Vec::new() })
    } else {
        Ok(())
    }
}

impl Broker {
    /// Starts a request to a topic. If topics are created on demand, it need not exist yet.
    pub fn draft(&self, topic: &str) -> Result<Draft, Error> {
        match self.topic(topic) {
            Ok(topic) => Ok(self.draft_for(&topic)),
            Err(Error::TopicNotFound { topic }) if self.0.settings.creates_topics => {
                let (config, count) =
                    (self.0.topic_defaults.clone(), self.0.settings.default_partitions);
                Ok(Draft::new(topic, config, count, self.store().now(), 0))
            }
            Err(error) => Err(error),
        }
    }

    fn draft_for(&self, topic: &Topic) -> Draft {
        let (name, config) = (topic.name().clone(), topic.config.clone());
        Draft::new(name, config, topic.partition_count(), self.store().now(), topic.next_turn())
    }

    /// Seals a draft and finds its topic as it is now, creating it if need be.
    async fn bind(&self, mut draft: Draft) -> Result<(Draft, Arc<Topic>), Error> {
        draft.seal();
        let topic = match self.topic(&draft.name) {
            Err(_) if self.0.settings.creates_topics => {
                self.create_topic(&draft.name, None, &Overrides::new()).await?.topic
            }
            topic => topic?,
        };
        let is_same_config =
            Arc::ptr_eq(&topic.config, &draft.config) || topic.config == draft.config;
        if is_same_config && topic.partition_count() == draft.partition_count {
            return Ok((draft, topic));
        }
        // The topic was created or changed while the draft was being filled.
        let fitting = self.draft_for(&topic);
        Ok((self.store().environment().blocking(move || draft.copy_into(fitting)).await?, topic))
    }

    /// Stores a draft's records, as durably as their topic asks, and says where each went.
    pub async fn produce(&self, draft: Draft) -> Result<Vec<Placed>, Error> {
        if draft.is_empty() {
            return Ok(Vec::new());
        }
        let (mut draft, topic) = self.bind(draft).await?;
        let mut proposals = Vec::with_capacity(draft.shares.len());
        for (index, share) in &mut draft.shares {
            let (partition, batches) =
                (topic.partition(*index)?.id(), std::mem::take(&mut share.batches));
            let work = Work { appends: vec![Append { partition, batches }], ..Work::default() };
            let urgency = Urgency::of_append(&topic.config, share.records);
            proposals.push(Proposal {
                shard: topic.shard_of(*index),
                command: Command::Do(work),
                urgency,
            });
        }
        let outcomes = self.store().propose_all(proposals).await?;

        let mut next_offsets: BTreeMap<u32, Offset> = BTreeMap::new();
        for (index, outcome) in draft.shares.keys().zip(outcomes) {
            let applied = outcome
                .map_err(|refusal| Self::explain_refusal(refusal, |_| topic.name().clone()))?;
            next_offsets
                .extend(applied.appended.first().map(|appended| (*index, appended.base_offset)));
        }
        let place = |partition| {
            let next = next_offsets.entry(partition).or_default();
            Placed { partition, offset: std::mem::replace(next, *next + 1) }
        };
        Ok(draft.routes.iter().map(|route| route.partition).map(place).collect())
    }
}
