//! A base of the whole cluster, which the coordinator takes.
//!
//! It pauses its own commands while a replica of each shard takes an image. So together they show
//! what a new coordinator could find at that moment, and a restore finishes transactions as that
//! would. Plain appends go on meanwhile: a commit in a base never follows a record that it lacks.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all, try_join_all};
use lowwater_segment::SegmentInfo;
use lowwater_state::{Now, SavedTime, ShardId, ShardSnapshot, Snapshot, Timeline};
use lowwater_store::{Base, BaseFile, PinnedLogs, ShardLog, StoreError, logs_known_by};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use crate::coordinator::Coordinator;
use crate::error::unavailable;
use crate::ids::MemberId;
use crate::loans::Loans;
use crate::messages::{PinRequest, Query, Request};
use crate::pace::PATIENCE;
use crate::queries::Queries;
use crate::shards::RaftShards;
use crate::tasks::Tasks;
use crate::wire::{self, Done};

const RENEW_EVERY: Duration = Duration::from_secs(10);
/// A try fails if a shard moves or a segment goes at that very moment, or if a segment is missing.
const TRIES: usize = 3;
/// Long enough for a node to report what it has found missing.
const BETWEEN_TRIES: Duration = Duration::from_secs(1);

/// Which node has pinned each log of a base.
struct Spread {
    bases: Weak<Bases>,
    base: u128,
    replicas: BTreeMap<String, MemberId>,
    /// Dropped with the base.
    _in_use: oneshot::Sender<()>,
}

impl PinnedLogs for Spread {
    fn read<'a>(
        &'a self,
        path: &'a str,
        from: u64,
        len: usize,
    ) -> BoxFuture<'a, Result<Bytes, StoreError>> {
        Box::pin(async move {
            let (bases, source) =
                self.bases.upgrade().zip(self.replicas.get(path)).ok_or(StoreError::Closed)?;
            bases
                .ask_about_pins(
                    *source,
                    self.base,
                    PinRequest::Read { path: path.into(), from, len },
                )
                .await
        })
    }
}

/// A shard's logs, as this node has pinned them.
fn logs_of(image: &ShardSnapshot, source: MemberId) -> impl Iterator<Item = BaseFile> {
    // A generation may come again on a node that has given a shard up and taken it back.
    let version = move |info: &SegmentInfo| match info.is_compacted {
        true => format!("{:x}-{}-{}", source.sender().0, info.generation, info.bytes()),
        false => "0".to_owned(),
    };
    image.partitions.iter().flat_map(move |partition| logs_known_by(partition, version))
}

/// Takes bases of the cluster.
pub(crate) struct Bases {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) queries: Arc<Queries>,
    pub(crate) coordinator: Arc<Coordinator>,
    pub(crate) loans: Arc<Loans>,
    pub(crate) tasks: Arc<Tasks>,
}

impl Bases {
    async fn ask_about_pins(
        &self,
        source: MemberId,
        base: u128,
        request: PinRequest,
    ) -> Result<Bytes, StoreError> {
        match source == self.shards.nodes.me {
            true => self.loans.serve(base, request).await,
            false => {
                let request = Request::Pins { base, request };
                Ok(self.shards.nodes.ask_with::<Done>(source, &request, Vec::new()).await?.1)
            }
        }
    }

    async fn keep_pins(
        self: Arc<Self>,
        base: u128,
        replicas: Vec<MemberId>,
        dropped: oneshot::Receiver<()>,
    ) {
        let ask_all = |request: fn() -> PinRequest| {
            join_all(
                replicas
                    .iter()
                    .map(|it| self.ask_about_pins(*it, base, request()))
                    .collect::<Vec<_>>(),
            )
        };
        let renew = async {
            loop {
                sleep(RENEW_EVERY).await;
                ask_all(|| PinRequest::Renew {}).await;
            }
        };
        tokio::select! { _ = dropped => {} () = renew => {} }
        ask_all(|| PinRequest::Release {}).await;
    }

    /// The same from base to base if it can be, since each node compacts in its own way.
    fn sources(&self) -> Result<BTreeMap<MemberId, Vec<ShardId>>, StoreError> {
        let mut sources = BTreeMap::<_, Vec<_>>::new();
        for raft_shard in self.shards.all() {
            let (shard, mut voters) = (raft_shard.id, raft_shard.voters());
            voters
                .sort_by_key(|it| (self.shards.nodes.has_damage(*it), *it != self.shards.nodes.me));
            let source = voters.into_iter().find(|it| self.shards.nodes.has_all_of(*it, shard));
            let none =
                || unavailable(format!("no node that has shard {} is within reach", shard.0));
            sources.entry(source.ok_or_else(none)?).or_default().push(shard);
        }
        Ok(sources)
    }

    async fn images_of(
        &self,
        source: MemberId,
        base: u128,
        shards: &[ShardId],
    ) -> Result<Vec<(ShardId, MemberId, ShardSnapshot)>, StoreError> {
        let encoded = match source == self.shards.nodes.me {
            true => self.loans.pin(base, shards),
            false => {
                let query = Query::Pin { base, shards: shards.to_vec() };
                self.queries.ask::<()>(source, shards, query, Vec::new()).await?.1
            }
        };
        let decode = |(shard, bytes): (&ShardId, Bytes)| match ShardSnapshot::decode(&bytes)? {
            image if image.state.is_metadata_only() => {
                Err(format!("shard {} has just moved", shard.0))
            }
            image => Ok((*shard, source, image)),
        };
        let images = wire::from_bytes::<Vec<Bytes>>(&encoded).map_err(unavailable)?;
        shards.iter().zip(images).map(decode).collect::<Result<_, _>>().map_err(unavailable)
    }

    async fn try_to_pin_base(self: &Arc<Self>) -> Result<Base, StoreError> {
        self.queries.catch_up.on(&Vec::from_iter(ShardId::all())).await?;
        let (log, sources, store) = (self.coordinator.log()?, self.sources()?, self.shards.store());
        let (base, (_in_use, dropped)) = (store.random_id(), oneshot::channel());
        self.tasks.spawn(self.clone().keep_pins(base, sources.keys().copied().collect(), dropped));

        let at_one_moment = async {
            let _paused = log.pause().await;
            try_join_all(
                sources.iter().map(|(source, shards)| self.images_of(*source, base, shards)),
            )
            .await
        };
        let late = |_| unavailable("the nodes are too slow to take a base together");
        let images = timeout(PATIENCE, at_one_moment).await.map_err(late)??;
        log.check_unopposed(&store.shards())?;
        try_join_all(sources.keys().map(|it| self.ask_about_pins(*it, base, PinRequest::Renew {})))
            .await?;

        let mut images = Vec::from_iter(images.into_iter().flatten());
        images.sort_by_key(|(shard, ..)| *shard);
        let (mut files, mut replicas) = (Vec::new(), BTreeMap::new());
        for (_, source, image) in &images {
            for file in logs_of(image, *source) {
                replicas.insert(file.path.clone(), *source);
                files.push(file);
            }
        }
        let logs = Box::new(Spread { bases: Arc::downgrade(self), base, replicas, _in_use });
        let timeline =
            Timeline(self.shards.nodes.identity.charter.get().ok_or(StoreError::Closed)?.origin);
        let mut shards = Vec::from_iter(images.into_iter().map(|(_, _, image)| image));
        shards.iter_mut().for_each(|it| it.state.forget_cluster());
        let (lsn, Now { at, uptime, .. }) =
            (shards.iter().map(|it| it.state.command_count()).sum(), store.now());
        let snapshot = Snapshot {
            time: SavedTime { uptime, ..SavedTime::at(at) },
            shards,
            ..Snapshot::empty(at)
        };
        store.assemble_base(timeline, lsn, snapshot, files, logs).await
    }

    /// On the coordinator: a base that has all that was acknowledged, and restores as a lone broker.
    pub(crate) async fn pin_base(self: &Arc<Self>) -> Result<Base, StoreError> {
        for _ in 1..TRIES {
            if let Ok(base) = self.try_to_pin_base().await {
                return Ok(base);
            }
            sleep(BETWEEN_TRIES).await;
        }
        self.try_to_pin_base().await
    }
}
