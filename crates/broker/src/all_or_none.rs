//! Work that happens in all of its shards or in none: prepare, decide, finish.
//!
//! Once the home shard holds the decision the work will be done, whatever fails. Work that has no
//! decision when its driver is gone is discarded.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use lowwater_store::{
    Applied, Command, Environment, Outcome, Proposal, ShardId, StoreError, Urgency, Work, WorkId,
};

use crate::{Broker, Error};

const RETRY_AFTER: Duration = Duration::from_millis(250);

/// Each shard's share of one request.
pub(crate) type Shares = BTreeMap<ShardId, Work>;

fn combine(outcomes: Vec<Outcome>) -> Outcome {
    let mut all = Applied::default();
    for outcome in outcomes {
        all.appended.extend(outcome?.appended);
    }
    Ok(all)
}

impl Broker {
    /// Does all shares or none. Appends are reported in the order of `shares`.
    pub(crate) async fn all_or_none(&self, mut shares: Shares) -> Result<Outcome, Error> {
        if shares.len() > 1 {
            let broker = self.clone();
            return Ok(Environment::uninterrupted(
                async move { broker.across_shards(shares).await },
            )
            .await?);
        }
        let Some((shard, work)) = shares.pop_first() else { return Ok(Ok(Applied::default())) };
        Ok(self.store().propose(shard, Command::Do(work)).await?)
    }

    async fn across_shards(&self, shares: Shares) -> Result<Outcome, StoreError> {
        let id = WorkId(self.store().random_id());
        let shards: Vec<ShardId> = shares.keys().copied().collect();
        let home = shards[(id.0 % shards.len() as u128) as usize];
        let prepare = |(shard, work)| Proposal::new(shard, Command::Prepare { id, home, work });
        let prepared =
            combine(self.store().propose_all(shares.into_iter().map(prepare).collect()).await?);
        let decided = match prepared {
            Ok(_) => self.store().propose(home, Command::Decide { id }).await,
            refused => Ok(refused),
        };
        let finished = self.finish(id, home, &shards).await;
        if finished.is_err() {
            tokio::spawn(self.clone().keep_finishing(id, home, shards));
        }
        match decided? {
            Ok(_) => finished,
            refused => Ok(refused),
        }
    }

    /// Does or discards the prepared shares, as the home shard says.
    async fn finish(
        &self,
        id: WorkId,
        home: ShardId,
        shards: &[ShardId],
    ) -> Result<Outcome, StoreError> {
        let is_decided = self.store().shards()[home].decided().contains(&id);
        let finish = |shard: &ShardId| Proposal::new(*shard, Command::Finish { id, is_decided });
        let outcomes = self.store().propose_all(shards.iter().map(finish).collect()).await?;
        // Nobody waits for this. If it is lost, the next start does it again.
        let forget =
            Proposal { shard: home, command: Command::Forget { id }, urgency: Urgency::Lazy };
        drop(self.store().submit(vec![forget]).await);
        Ok(combine(outcomes))
    }

    async fn keep_finishing(self, id: WorkId, home: ShardId, shards: Vec<ShardId>) {
        while self.store().check_running().is_ok() && self.finish(id, home, &shards).await.is_err()
        {
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    /// Settles the work that the last stop interrupted.
    pub(crate) async fn finish_interrupted_work(&self) -> Result<(), Error> {
        let mut interrupted: BTreeMap<(WorkId, ShardId), BTreeSet<ShardId>> = BTreeMap::new();
        for (shard, state) in self.store().shards().iter() {
            for work in state.prepared().chain(state.decided().iter().map(|id| (*id, shard))) {
                interrupted.entry(work).or_default().insert(shard);
            }
        }
        for ((id, home), shards) in interrupted {
            _ = self.finish(id, home, &Vec::from_iter(shards)).await?;
        }
        Ok(())
    }
}
