//! How commands reach the shards.

use lowwater_state::{Command, Outcome, ShardId};
use lowwater_store::{Proposal, Proposer, StoreError};

use crate::Broker;
use crate::office::not_coordinating;

impl Broker {
    pub(crate) fn proposer(&self) -> Result<&Proposer, StoreError> {
        self.office().proposer.as_ref().ok_or_else(not_coordinating)
    }

    pub(crate) async fn submit(
        &self,
        proposals: Vec<Proposal>,
    ) -> Result<impl Future<Output = Result<Vec<Outcome>, StoreError>> + Send + use<>, StoreError>
    {
        self.proposer()?.submit(proposals).await
    }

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
        self.proposer()?.propose(shard, command).await
    }

    pub(crate) async fn broadcast(&self, command: impl Fn() -> Command) -> Result<(), StoreError> {
        self.proposer()?.broadcast(command).await
    }

    /// Resolves once all that this office has queued so far is applied, in every shard.
    pub(crate) fn queued_so_far(
        &self,
    ) -> impl Future<Output = Result<(), StoreError>> + Send + use<> {
        let barrier = self.proposer().map(|it| it.log().barrier());
        async { barrier?.await }
    }
}
