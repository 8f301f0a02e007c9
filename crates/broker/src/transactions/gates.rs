//! Keeps a shard's high-water marks still between the check of an expectation and its finish.
//!
//! Appends wait here instead of being refused in apply, which would reorder a pipelined producer.
//! Gates are taken in the order of their shards, so no two requests wait for each other.

use std::sync::Arc;

use lowwater_store::{Outcome, Proposal, ShardId, StoreError};
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

use crate::Broker;

pub(crate) struct Gates(Vec<Arc<RwLock<()>>>);

impl Default for Gates {
    fn default() -> Self {
        Self(ShardId::all().map(|_| Arc::default()).collect())
    }
}

/// Gates that are held until this is dropped.
#[derive(Default)]
pub(crate) struct Pass {
    shared: Vec<OwnedRwLockReadGuard<()>>,
    exclusive: Vec<OwnedRwLockWriteGuard<()>>,
}

impl Gates {
    /// Enters each shard, alone where it is paired with `true`.
    pub(crate) async fn enter(&self, mut shards: Vec<(ShardId, bool)>) -> Pass {
        shards.sort_unstable_by_key(|(shard, is_alone)| (*shard, !is_alone));
        shards.dedup_by_key(|(shard, _)| *shard);
        let mut pass = Pass::default();
        for (shard, is_alone) in shards {
            let gate = self.0[usize::from(shard.0)].clone();
            match is_alone {
                true => pass.exclusive.push(gate.write_owned().await),
                false => pass.shared.push(gate.read_owned().await),
            }
        }
        pass
    }
}

impl Broker {
    /// Queues commands that append, and returns what to await for their outcomes.
    pub(crate) async fn submit_appends(
        &self,
        proposals: Vec<Proposal>,
    ) -> Result<impl Future<Output = Result<Vec<Outcome>, StoreError>> + Send + use<>, StoreError>
    {
        let gates = &self.0.gates;
        let _pass = match &proposals[..] {
            // The usual case, which needs no lists.
            [only] => (Some(gates.0[usize::from(only.shard.0)].read().await), Pass::default()),
            _ => (None, gates.enter(proposals.iter().map(|it| (it.shard, false)).collect()).await),
        };
        self.store().submit(proposals).await
    }
}
