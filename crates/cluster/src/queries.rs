//! Asking a node that keeps a shard's records, and answering as one.
//!
//! Each side first waits until it is as far as the other. So an answer is never older than what
//! the asker knows, and never names an offset that the asker has not seen.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures_util::TryFutureExt;
use futures_util::future::BoxFuture;
use lowwater_partition::{
    Aborted, Asked, Partition, PartitionId, PartitionSnapshot, ReadError, Replicas,
};
use lowwater_record::{Offset, Timestamp};
use lowwater_segment::{ReadLimit, Run, TimedOffset};
use lowwater_state::ShardId;
use lowwater_store::StoreError;
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::catch_up::CatchUp;
use crate::error::unavailable;
use crate::ids::MemberId;
use crate::loans::Loans;
use crate::messages::{Progress, Query, Request};
use crate::shards::RaftShards;
use crate::wire::{Answer, answer_with};

pub(crate) type Errands = dyn Fn(Bytes) -> BoxFuture<'static, Result<Bytes, String>> + Send + Sync;

/// The answer to a query, and how far the node that gave it had applied by then.
#[derive(Serialize, Deserialize)]
struct Finding<T> {
    progress: Progress,
    found: T,
}

/// What goes with the bytes of a read.
#[derive(Serialize, Deserialize)]
struct Batches {
    next_offset: Offset,
    aborted: Vec<Aborted>,
}

/// What a read found, or how much memory the asker must allow for it.
type Fitting<T> = Result<T, usize>;

fn sized<T>(found: Result<T, ReadError>) -> Result<Fitting<T>, ReadError> {
    match found {
        Err(ReadError::TooLarge { bytes }) => Ok(Err(bytes)),
        found => found.map(Ok),
    }
}

/// Asks other nodes' replicas, and answers from this node's.
pub(crate) struct Queries {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) catch_up: Arc<CatchUp>,
    pub(crate) loans: Arc<Loans>,
    /// What runs the errands of other nodes, once the broker serves.
    pub(crate) errands: RwLock<Option<Arc<Errands>>>,
}

impl Queries {
    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        member: MemberId,
        shards: &[ShardId],
        query: Query,
        body: Vec<Bytes>,
    ) -> Result<(T, Bytes), StoreError> {
        let request =
            Request::After { progress: self.catch_up.progress(shards.iter().copied()), query };
        let (Finding { progress, found }, body) =
            self.shards.nodes.ask_with(member, &request, body).await?;
        self.catch_up.keep_up_with(&progress).await?;
        Ok((found, body))
    }

    /// Asks the other replicas of a shard in turn, its leader first, until one answers.
    pub(crate) async fn ask_replicas<T: DeserializeOwned>(
        &self,
        shard: ShardId,
        query: Query,
        body: Vec<Bytes>,
    ) -> Result<(T, Bytes), StoreError> {
        let raft_shard = self.shards.get(shard)?;
        let (leader, mut replicas) = (raft_shard.leader().map(|it| it.0), raft_shard.voters());
        replicas.retain(|source| *source != self.shards.nodes.me);
        replicas.sort_by_key(|it| {
            (self.shards.nodes.peers.live(*it, |_| ()).is_none(), Some(*it) != leader)
        });
        let mut outcome = Err(unavailable(format!("no other node has shard {}", shard.0)));
        for source in replicas {
            outcome = self.ask(source, &[shard], query.clone(), body.clone()).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// `None` if its topic is gone.
    async fn query_partition<T: DeserializeOwned>(
        &self,
        partition: PartitionId,
        query: Query,
    ) -> Result<Option<(T, Bytes)>, StoreError> {
        let Some(shard) = self.shards.store().shards().shard_of(partition) else {
            return Ok(None);
        };
        let (head, body): (Option<T>, _) = self.ask_replicas(shard, query, Vec::new()).await?;
        Ok(head.map(|head| (head, body)))
    }

    /// A partition as a replica has it.
    pub(crate) async fn segments_of(
        &self,
        id: PartitionId,
    ) -> Result<Option<PartitionSnapshot>, StoreError> {
        Ok(self.query_partition(id, Query::Segments { partition: id }).await?.map(|it| it.0))
    }

    pub(crate) async fn answer(&self, progress: Progress, query: Query, body: Bytes) -> Answer {
        self.catch_up.keep_up_with(&progress).await.map_err(StoreError::without_remedy)?;
        match query {
            Query::Read { partition, from, limit } => {
                let read = move |it: &Arc<Partition>| sized(it.read_with_aborted(from, limit));
                let (found, mut body) = (self.look(partition, read).await?, None);
                let head = found.map(|found| {
                    found.map(|(run, aborted)| {
                        body = Some(run.bytes);
                        Batches { next_offset: run.next_offset, aborted }
                    })
                });
                self.answer_after(progress, head, body)
            }
            Query::FindTime { partition, time, max_batch_bytes } => {
                let found = self
                    .look(partition, move |it| sized(it.find_time(time, max_batch_bytes)))
                    .await?;
                self.answer_after(progress, found, None)
            }
            Query::Segments { partition } => {
                let found = self.look(partition, |it| Ok(it.capture().0)).await?;
                self.answer_after(progress, found, None)
            }
            Query::Pin { base, shards } => {
                let images = self.loans.pin(base, &shards);
                self.answer_after(progress, (), Some(images))
            }
            Query::Errand {} => {
                let errands = self.errands.read().clone().ok_or("this node is not serving")?;
                let result = errands(body).await?;
                self.answer_after(progress, (), Some(result))
            }
        }
    }

    fn answer_after(&self, asked: Progress, found: impl Serialize, body: Option<Bytes>) -> Answer {
        // From the shards themselves, which a read may have seen before anyone was told.
        let shards = self.shards.store().shards();
        let applied = |(shard, _)| Some((shard, shards[shard].applied()?.index));
        let progress = asked.into_iter().filter_map(applied).collect();
        answer_with(Finding { progress, found }, body)
    }

    /// `None` if what was asked for has been removed.
    async fn look<T: Send + 'static>(
        &self,
        partition: PartitionId,
        look: impl FnOnce(&Arc<Partition>) -> Result<T, ReadError> + Send + 'static,
    ) -> Result<Option<T>, String> {
        let store = self.shards.store();
        let Some(partition) = store.partitions().get(partition) else { return Ok(None) };
        if partition.is_metadata_only() {
            return Err("it does not have these records".into());
        }
        match store.environment().blocking(move || look(&partition)).await {
            Err(ReadError::Expired { .. } | ReadError::Deleted) => Ok(None),
            found => found.map(Some).map_err(|error| error.to_string()),
        }
    }
}

/// Lets a metadata replica ask the replicas.
pub(crate) struct OtherNodes {
    pub(crate) queries: Weak<Queries>,
}

impl OtherNodes {
    fn ask<T: DeserializeOwned + Send + 'static>(
        &self,
        partition: PartitionId,
        query: Query,
    ) -> impl Future<Output = Result<Option<(T, Bytes)>, ReadError>> + use<T> {
        let queries = self.queries.upgrade().ok_or(StoreError::Closed);
        // A task of its own, since each time that a reader is woken it takes a thread that may block.
        let answer = tokio::spawn(async move { queries?.query_partition(partition, query).await });
        async {
            let answer: Result<Option<(Fitting<T>, _)>, _> =
                answer.await.unwrap_or(Err(StoreError::Closed));
            match answer.map_err(|error| ReadError::Elsewhere(error.without_remedy()))? {
                Some((Ok(head), body)) => Ok(Some((head, body))),
                Some((Err(bytes), _)) => Err(ReadError::TooLarge { bytes }),
                None => Ok(None),
            }
        }
    }
}

impl Replicas for OtherNodes {
    fn read(
        &self,
        partition: PartitionId,
        from: Offset,
        limit: ReadLimit,
    ) -> Asked<Option<(Run, Vec<Aborted>)>> {
        let run = |(Batches { next_offset, aborted }, bytes)| (Run { bytes, next_offset }, aborted);
        Box::pin(
            self.ask(partition, Query::Read { partition, from, limit })
                .map_ok(move |it| it.map(run)),
        )
    }

    fn find_time(
        &self,
        partition: PartitionId,
        time: Timestamp,
        max_batch_bytes: usize,
    ) -> Asked<Option<TimedOffset>> {
        let found = self.ask(partition, Query::FindTime { partition, time, max_batch_bytes });
        // A search that found nothing and a topic that is gone read alike.
        Box::pin(found.map_ok(|found| found.and_then(|it| it.0)))
    }
}
