//! Keeps a shard's high-water marks still between the check of an expectation and its finish.
//!
//! Appends wait here instead of being refused in apply, which would reorder a pipelined producer.
//! Gates are taken in the order of their shards, so no two requests wait for each other.
//!
//! In a cluster these are the coordinator's. Other appends wait in the shard while work is prepared.

use std::sync::Arc;

use futures_util::FutureExt;
use lowwater_store::{Command, Proposal, ShardId, StoreError, Work, WorkId};
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock, RwLockReadGuard};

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
    // Dropped first, so that the shard opens before the next request can close it.
    stillness: Option<Stillness>,
    shared: Vec<OwnedRwLockReadGuard<()>>,
    exclusive: Vec<OwnedRwLockWriteGuard<()>>,
}

/// Prepared work that does nothing but keep other nodes' appends waiting.
struct Stillness {
    broker: Broker,
    shard: ShardId,
    id: WorkId,
}

impl Drop for Stillness {
    fn drop(&mut self) {
        let finish = Proposal::new(self.shard, Command::Finish { id: self.id, is_decided: false });
        // This never waits. It fails only once the tenure has ended, and the next one then does it.
        drop(self.broker.submit(vec![finish]).now_or_never());
    }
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

    pub(crate) async fn enter_to_append(
        &self,
        proposals: &[Proposal],
    ) -> (Option<RwLockReadGuard<'_, ()>>, Pass) {
        match proposals {
            // The usual case, which needs no lists.
            [only] => (Some(self.0[usize::from(only.shard.0)].read().await), Pass::default()),
            _ => (None, self.enter(proposals.iter().map(|it| (it.shard, false)).collect()).await),
        }
    }
}

impl Broker {
    /// Returns once every earlier append to a shard is applied. No later one is, while this is held.
    pub(crate) async fn hold_still(&self, shard: ShardId) -> Result<Pass, StoreError> {
        let mut pass = self.office().gates.enter(vec![(shard, true)]).await;
        if self.cluster().is_none() {
            return self.store().barrier().await.map(|()| pass);
        }
        let (id, work) =
            (WorkId(self.store().random_id()), Work { is_exclusive: true, ..Work::default() });
        pass.stillness = Some(Stillness { broker: self.clone(), shard, id });
        _ = self.propose(shard, Command::Prepare { id, home: shard, work }).await?;
        Ok(pass)
    }
}
