//! Raising a partition's low-water mark because someone says so.

use std::sync::Arc;

use lowwater_access::Right;
use lowwater_record::Offset;
use lowwater_state::Command;
use lowwater_store::{Environment, Proposal};

use super::Retention;
use super::enforce::log_losses;
use crate::{Error, RetentionError, Topic};

/// One partition of a trim, and where its mark is to go.
#[derive(Clone, Copy, Debug)]
pub struct Trim<'a> {
    pub topic: &'a str,
    pub partition: u32,
    pub before: Offset,
}

/// A trim that its topic and its user allow.
struct Allowed {
    topic: Arc<Topic>,
    partition: u32,
    before: Offset,
}

impl Retention {
    /// Kafka's trim, which gives a mark for each partition. The call cannot ask "are you sure?", so it
    /// passes groups' holds. As in Kafka, it is refused on a topic that is only compacted.
    pub async fn delete_records(&self, trims: &[Trim<'_>]) -> Vec<Result<Offset, Error>> {
        let allowed = trims.iter().map(|trim| self.allow_trim(*trim, false)).collect();
        self.trim_all(allowed, true).await.unwrap_or_else(|error| vec![Err(error); trims.len()])
    }

    /// Raises a partition's mark to `before`, and returns the mark.
    ///
    /// Unless forced, it is refused if a group that holds data would lose records, and on a topic
    /// that is only compacted.
    pub async fn trim(
        &self,
        topic: &str,
        partition: u32,
        before: Offset,
        is_forced: bool,
    ) -> Result<Offset, Error> {
        let allowed = self.allow_trim(Trim { topic, partition, before }, is_forced)?;
        self.trim_all(vec![Ok(allowed)], is_forced).await?.remove(0)
    }

    fn allow_trim(&self, trim: Trim, may_take_live_keys: bool) -> Result<Allowed, Error> {
        let topic = self.cache.get(&self.user, Right::Admin, trim.topic)?;
        if !topic.config.cleanup.delete && !may_take_live_keys {
            return Err(Error::Retention(RetentionError::LiveKeys { topic: topic.name().clone() }));
        }
        topic.partition(trim.partition)?;
        Ok(Allowed { topic, partition: trim.partition, before: trim.before })
    }

    /// Makes the trims that are allowed, with one sync and at most one checkpoint for all.
    async fn trim_all(
        &self,
        trims: Vec<Result<Allowed, Error>>,
        is_forced: bool,
    ) -> Result<Vec<Result<Offset, Error>>, Error> {
        let this = self.clone();
        // A loss is logged even if the caller hangs up.
        Environment::uninterrupted(async move {
            let (mut trimmed, mut proposals) = (Vec::new(), Vec::new());
            for &Allowed { ref topic, partition: index, before } in trims.iter().flatten() {
                let partition = topic.partition(index)?;
                if is_forced && before <= partition.bounds().high {
                    this.transactions.abort_below(partition, before).await?;
                }
                let trim = Command::Trim { partition: partition.id(), before, is_forced };
                proposals.push(Proposal::new(topic.shard_of(index), trim));
                trimmed.push((&**topic, partition));
            }
            let outcomes = trimmed.iter().zip(this.proposer.propose_all(proposals).await?);
            let marks = Vec::from_iter(outcomes.map(|((topic, partition), outcome)| {
                let applied = outcome.map_err(|it| {
                    this.explainer.refusal(&this.user, it, |_| topic.name().clone())
                })?;
                log_losses(partition, &applied);
                Ok(partition.bounds().low)
            }));
            this.free_space(&trimmed).await?;
            let mut marks = marks.into_iter();
            let results = trims.iter().filter_map(|trim| match trim {
                Ok(_) => marks.next(),
                Err(refusal) => Some(Err(refusal.clone())),
            });
            Ok(results.collect())
        })
        .await
    }
}
