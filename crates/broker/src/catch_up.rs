//! What a node must have applied before it serves a read.
//!
//! Shards finish a transaction each in its own time. So a read also waits for the transactions that
//! are decided, and none shows less of one than an earlier read has.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use lowwater_record::partition_for_key;
use lowwater_state::{ShardId, WorkId};
use lowwater_store::{Proposer, Store, StoreError};
use tokio::time::{sleep, timeout};

use crate::loader::Loader;

const FINISH_WITHIN: Duration = Duration::from_secs(4);
const LOOK_EVERY: Duration = Duration::from_millis(2);

/// What a read is about to look at. Each includes the topics' names and settings, and the users.
#[derive(Clone, Copy, Debug)]
pub enum Scope<'a> {
    /// Only those.
    Catalog,
    /// A topic's partitions, and the groups' offsets in them.
    Topic(&'a str),
    /// One of them.
    Partition(&'a str, u32),
    /// The one to which a key belongs.
    Key(&'a str, &'a [u8]),
    /// A group's offsets.
    Group(&'a str),
    Everything,
}

/// A shard's prepared part of some work, and the shard that decides it.
struct Prepared {
    shard: ShardId,
    work: WorkId,
    home: ShardId,
}

/// Brings this node up to what a read is about to look at.
pub(crate) struct CatchUp {
    pub(crate) store: Arc<Store>,
    pub(crate) log: Proposer,
    pub(crate) loader: Arc<Loader>,
}

impl CatchUp {
    /// Returns once this node knows all that had been acknowledged within `scope` when this was
    /// called. Refuses if it cannot reach a majority.
    pub(crate) async fn on(
        &self,
        scope: Scope<'_>,
        is_coordinator: bool,
    ) -> Result<(), StoreError> {
        // Boxed, so that requests to a node that never lags are no larger for it.
        if self.log.may_lag() { Box::pin(self.run(scope, is_coordinator)).await } else { Ok(()) }
    }

    async fn on_shards(&self, shards: impl IntoIterator<Item = ShardId>) -> Result<(), StoreError> {
        self.log.catch_up(&Vec::from_iter(BTreeSet::from_iter(shards))).await
    }

    async fn run(&self, scope: Scope<'_>, is_coordinator: bool) -> Result<(), StoreError> {
        let known = self.shards_in(scope, is_coordinator);
        self.on_shards(known.iter().copied()).await?;
        // The catalog may just have told of more.
        let all = self.shards_in(scope, is_coordinator);
        self.on_shards(&all - &known).await?;
        self.await_decided_work(&all).await?;
        self.loader.refresh().await;
        Ok(())
    }

    fn shards_in(&self, scope: Scope<'_>, is_coordinator: bool) -> BTreeSet<ShardId> {
        let (shards, mut wanted) = (self.store.shards(), BTreeSet::from([ShardId::METADATA]));
        let of = |topic: &str| shards.catalog().get(topic).map_or(&[][..], |it| &it.shards);
        match scope {
            Scope::Catalog => {}
            Scope::Topic(name) => wanted.extend(of(name)),
            Scope::Partition(name, index) => wanted.extend(of(name).get(index as usize)),
            Scope::Key(name, key) => {
                let count = of(name).len().max(1) as u32;
                wanted.extend(of(name).get(partition_for_key(key, count) as usize));
            }
            // Only the coordinator knows that no other shard has just taken a commit.
            Scope::Group(name) if is_coordinator => {
                let with_offsets =
                    shards.iter().filter(|(_, it)| it.offsets().of_group(name).next().is_some());
                wanted.extend(with_offsets.map(|(shard, _)| shard));
            }
            Scope::Group(_) | Scope::Everything => wanted.extend(ShardId::all()),
        }
        wanted
    }

    async fn await_decided_work(&self, scope: &BTreeSet<ShardId>) -> Result<(), StoreError> {
        let mut parts = Vec::new();
        for (shard, state) in self.store.shards().iter().filter(|(id, _)| scope.contains(id)) {
            parts.extend(state.prepared().map(|(work, home)| Prepared { shard, work, home }));
        }
        let foreign = |parts: &[Prepared], of: fn(&Prepared) -> ShardId| {
            Vec::from_iter(parts.iter().filter(|it| it.home != it.shard).map(of))
        };
        self.on_shards(foreign(&parts, |it| it.home)).await?;
        let is_prepared = |it: &Prepared| self.store.shards()[it.shard].is_prepared(it.work);
        let is_decided = |it: &Prepared| self.store.shards()[it.home].decided().contains(&it.work);
        let (decided, others): (Vec<_>, Vec<_>) =
            parts.into_iter().filter(is_prepared).partition(is_decided);
        // A decision is forgotten once all is finished, which this node may not have heard yet.
        self.on_shards(foreign(&others, |it| it.shard)).await?;

        let finished = async {
            while decided.iter().any(is_prepared) {
                sleep(LOOK_EVERY).await;
            }
        };
        let late =
            |_| StoreError::Unavailable("a transaction is decided, and not yet finished".into());
        timeout(FINISH_WITHIN, finished).await.map_err(late)
    }
}
