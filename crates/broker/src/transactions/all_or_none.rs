//! Work that happens in all of its shards or in none: prepare, decide, finish.
//!
//! Once the home shard holds the decision the work will be done, whatever fails. Work that has no
//! decision when its driver is gone is discarded.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use lowwater_state::{Applied, Command, Outcome, ShardId, Work, WorkId};
use lowwater_store::{Environment, Proposal, StoreError, Urgency};

use super::gates::Pass;
use crate::{Broker, Error};

const RETRY_AFTER: Duration = Duration::from_millis(250);

/// Each shard's share of one request.
pub(crate) type Shares = BTreeMap<ShardId, Work>;

pub(super) fn combine(outcomes: Vec<Outcome>) -> Outcome {
    let mut all = Applied::default();
    for outcome in outcomes {
        all.appended.extend(outcome?.appended);
    }
    Ok(all)
}

impl Broker {
    /// Does all shares or none, on disk before it returns.
    pub(crate) async fn all_or_none(&self, shares: Shares) -> Result<Outcome, Error> {
        self.all_or_none_with(shares, Urgency::Sync, None, None::<()>).await
    }

    /// `urgency` and `pass` are for work in one shard. `held` is dropped only once the outcome is final,
    /// even if the caller has gone.
    pub(crate) async fn all_or_none_with(
        &self,
        mut shares: Shares,
        urgency: Urgency,
        pass: Option<Pass>,
        held: Option<impl Send + 'static>,
    ) -> Result<Outcome, Error> {
        if shares.len() > 1 {
            let broker = self.clone();
            return Ok(Environment::uninterrupted(async move {
                broker.across_shards(shares, held).await
            })
            .await?);
        }
        let Some((shard, work)) = shares.pop_first() else { return Ok(Ok(Applied::default())) };
        self.in_one_shard(shard, work, urgency, pass, held).await
    }

    pub(super) async fn in_one_shard(
        &self,
        shard: ShardId,
        work: Work,
        urgency: Urgency,
        pass: Option<Pass>,
        held: Option<impl Send + 'static>,
    ) -> Result<Outcome, Error> {
        let pass = match pass {
            None if !work.appends.is_empty() => {
                Some(self.office().gates.enter(vec![(shard, false)]).await)
            }
            pass => pass,
        };
        let queued =
            self.submit(vec![Proposal { shard, command: Command::Do(work), urgency }]).await?;
        drop(pass);
        let outcomes = match held {
            Some(held) => {
                Environment::uninterrupted(async move { (queued.await, drop(held)).0 }).await
            }
            None => queued.await,
        };
        Ok(outcomes?.remove(0))
    }

    async fn across_shards(
        &self,
        shares: Shares,
        held: impl Send + 'static,
    ) -> Result<Outcome, StoreError> {
        let id = WorkId(self.store().random_id());
        let shards = Vec::from_iter(shares.keys().copied());
        let home = shards[(id.0 % shards.len() as u128) as usize];
        let gated =
            shares.iter().filter(|(_, work)| !work.appends.is_empty() || !work.expects.is_empty());
        let pass = self
            .office()
            .gates
            .enter(gated.map(|(shard, work)| (*shard, !work.expects.is_empty())).collect())
            .await;

        let prepare = |(shard, work)| Proposal::new(shard, Command::Prepare { id, home, work });
        let prepared = combine(self.propose_all(shares.into_iter().map(prepare).collect()).await?);
        let decided = match prepared {
            Ok(_) => self.propose(home, Command::Decide { id }).await,
            refused => Ok(refused),
        };
        let finished = self.finish(id, home, (pass, held)).await;
        match decided? {
            Ok(_) => finished,
            refused => Ok(refused),
        }
    }

    /// The shards in which a share of this work waits.
    pub(super) fn shards_of(&self, id: WorkId) -> Vec<ShardId> {
        let shards = self.store().shards();
        shards.iter().filter(|(_, state)| state.is_prepared(id)).map(|(shard, _)| shard).collect()
    }

    /// Does or discards the prepared shares, as the home shard says. After a failure it goes on
    /// trying in the background, and keeps `held` until it is done.
    pub(super) async fn finish(
        &self,
        id: WorkId,
        home: ShardId,
        held: impl Send + 'static,
    ) -> Result<Outcome, StoreError> {
        let finished = self.try_to_finish(id, home).await;
        if finished.is_err() {
            let broker = self.clone();
            tokio::spawn(async move {
                while broker.check_coordinating().is_ok()
                    && broker.try_to_finish(id, home).await.is_err()
                {
                    tokio::time::sleep(RETRY_AFTER).await;
                }
                drop(held);
            });
        }
        finished
    }

    async fn try_to_finish(&self, id: WorkId, home: ShardId) -> Result<Outcome, StoreError> {
        let is_decided = self.store().shards()[home].decided().contains(&id);
        let finish = |shard| Proposal::new(shard, Command::Finish { id, is_decided });
        let outcomes =
            self.propose_all(self.shards_of(id).into_iter().map(finish).collect()).await?;
        if is_decided {
            // Nobody waits for this. If it is lost, the next start does it again.
            let command = Command::Forget { id };
            drop(
                self.submit(vec![Proposal { shard: home, command, urgency: Urgency::Lazy }]).await,
            );
        }
        Ok(combine(outcomes))
    }

    /// Settles the work that the last stop interrupted. A producer's open transaction stays open.
    pub(crate) async fn finish_interrupted_work(&self) -> Result<(), Error> {
        let (mut interrupted, mut open) = (BTreeSet::new(), BTreeSet::new());
        for (shard, state) in self.store().shards().iter() {
            interrupted
                .extend(state.prepared().chain(state.decided().iter().map(|id| (*id, shard))));
            open.extend(state.transactors().values().filter_map(|it| Some(it.open()?.work)));
        }
        for (id, home) in interrupted.into_iter().filter(|(id, _)| !open.contains(id)) {
            _ = self.try_to_finish(id, home).await?;
        }
        Ok(())
    }
}
