//! How commands reach the shards: through the store on a lone broker, and through Raft in a cluster.

use futures_util::future::Either;
use lowwater_store::{Command, Outcome, Proposal, ShardId, StoreError};

use crate::Broker;
use crate::office::{Authority, not_coordinating};

impl Broker {
    /// Queues commands, and returns what to await for their outcomes.
    ///
    /// Those for one shard are applied in order, after all that was queued for it before, whether
    /// or not anyone waits. In a cluster nothing orders those for different shards.
    pub(crate) async fn submit(
        &self,
        proposals: Vec<Proposal>,
    ) -> Result<impl Future<Output = Result<Vec<Outcome>, StoreError>> + Send + use<>, StoreError>
    {
        match &self.office().authority {
            Authority::Sole => self.store().submit(proposals).await.map(Either::Left),
            Authority::Tenure(proposer) => proposer.submit(proposals).await.map(Either::Right),
            Authority::None => Err(not_coordinating()),
        }
    }

    /// As [`Self::submit`], for appends that depend on nothing else. Any node may give those.
    pub(crate) async fn submit_appends(
        &self,
        proposals: Vec<Proposal>,
    ) -> Result<impl Future<Output = Result<Vec<Outcome>, StoreError>> + Send + use<>, StoreError>
    {
        match self.cluster() {
            // In a cluster the shards themselves keep such appends waiting.
            Some(cluster) => cluster.appends().submit(proposals).await.map(Either::Right),
            None => {
                let _pass = self.office().gates.enter_to_append(&proposals).await;
                self.store().submit(proposals).await.map(Either::Left)
            }
        }
    }

    /// Makes commands durable and applies them. Gives an outcome for each.
    pub(crate) async fn propose_all(
        &self,
        proposals: Vec<Proposal>,
    ) -> Result<Vec<Outcome>, StoreError> {
        if proposals.is_empty() { Ok(Vec::new()) } else { self.submit(proposals).await?.await }
    }

    pub(crate) async fn propose(
        &self,
        shard: ShardId,
        command: Command,
    ) -> Result<Outcome, StoreError> {
        Ok(self.propose_all(vec![Proposal::new(shard, command)]).await?.remove(0))
    }

    /// Gives every shard a command that none can refuse.
    pub(crate) async fn broadcast(&self, command: impl Fn() -> Command) -> Result<(), StoreError> {
        let proposals = ShardId::all().map(|shard| Proposal::new(shard, command())).collect();
        self.propose_all(proposals).await.map(drop)
    }

    /// Resolves once all that this office has queued so far is applied, in every shard. On one
    /// node, the outcome of the last command says as much.
    pub(crate) fn queued_so_far(
        &self,
    ) -> impl Future<Output = Result<(), StoreError>> + Send + use<> {
        match &self.office().authority {
            Authority::Tenure(proposer) => Either::Left(proposer.barrier()),
            _ => Either::Right(std::future::ready(Ok(()))),
        }
    }
}
