//! Keeps a shard's high-water marks still between the check of an expectation and its finish.
//!
//! Appends wait here instead of being refused in apply, which would reorder a pipelined producer.
//! Gates are taken in the order of their shards, so no two requests wait for each other.
//!
//! In a cluster these are the coordinator's. Other appends wait in the shard while work is prepared.

use std::sync::Arc;

use lowwater_state::{Command, ShardId, Work, WorkId};
use lowwater_store::{Proposal, StoreError};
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
        let (broker, id, shard) = (self.broker.clone(), self.id, self.shard);
        tokio::spawn(async move { drop(broker.finish(id, shard, ()).await) });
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
}

impl Broker {
    /// Returns once every earlier append to a shard is applied. No later one is, while this is held.
    pub(crate) async fn hold_still(&self, shard: ShardId) -> Result<Pass, StoreError> {
        let mut pass = self.office().gates.enter(vec![(shard, true)]).await;
        let (id, work) =
            (WorkId(self.store().random_id()), Work { is_exclusive: true, ..Work::default() });
        pass.stillness = Some(Stillness { broker: self.clone(), shard, id });
        let command = Command::Prepare { id, home: shard, work };
        self.propose_all(vec![Proposal { shard, command, urgency: lowwater_store::Urgency::Lazy }])
            .await?;
        Ok(pass)
    }
}
