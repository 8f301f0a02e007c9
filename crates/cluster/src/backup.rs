//! A base of the whole cluster, which the coordinator takes.
//!
//! It holds its own commands back while a holder of each shard takes an image. So together they show
//! what a new coordinator could find at that moment, and a restore settles transactions as that
//! would. Plain appends go on meanwhile: a commit in a base never follows a record that it lacks.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, join_all, try_join_all};
use lowwater_store::replica::ShardImage;
use lowwater_store::{Base, PinnedLogs, Pins, ShardId, StoreError, Timeline};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use crate::catch_up::PATIENCE;
use crate::ids::MemberId;
use crate::node::Node;
use crate::wire::{self, Done, Query, Request};
use crate::{Cluster, unavailable};

/// A node lets go of pins that it has not been asked about for this long.
const LAPSE_AFTER: Duration = Duration::from_secs(60);
const RENEW_EVERY: Duration = Duration::from_secs(10);
/// A try fails if a shard moves or a segment goes at that very moment, or if a segment is missing.
const TRIES: usize = 3;
/// Long enough for a node to report what it has found missing.
const BETWEEN_TRIES: Duration = Duration::from_secs(1);

/// What is asked of a node about the pins of one base.
#[derive(Serialize, Deserialize)]
pub(crate) enum PinRequest {
    /// Answered once they are in place.
    Renew {},
    Read {
        path: String,
        from: u64,
        len: usize,
    },
    Release {},
}

struct Loan {
    pins: Shared<BoxFuture<'static, Result<Arc<Pins>, StoreError>>>,
    used_at: Instant,
}

/// What this node has pinned, by base.
#[derive(Default)]
pub(crate) struct Loans(Mutex<BTreeMap<u128, Loan>>);

impl Loans {
    pub(crate) fn end_unused(&self) {
        self.0.lock().retain(|_, loan| loan.used_at.elapsed() < LAPSE_AFTER);
    }

    pub(crate) fn end_all(&self) {
        self.0.lock().clear();
    }

    pub(crate) async fn serve(&self, base: u128, request: PinRequest) -> Result<Bytes, StoreError> {
        let renew = |loan: &mut Loan| {
            loan.used_at = Instant::now();
            loan.pins.clone()
        };
        let pins = self.0.lock().get_mut(&base).map(renew);
        let gone = || unavailable("a node has let go of its part of this base, so take a new one");
        let pins = pins.ok_or_else(gone)?.await?;
        match request {
            PinRequest::Read { path, from, len } => return pins.read(&path, from, len).await,
            PinRequest::Release {} => _ = self.0.lock().remove(&base),
            PinRequest::Renew {} => {}
        }
        Ok(Bytes::new())
    }
}

/// Which node has pinned each log of a base.
struct Spread {
    node: Weak<Node>,
    base: u128,
    holders: BTreeMap<String, MemberId>,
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
            let (node, holder) =
                self.node.upgrade().zip(self.holders.get(path)).ok_or(StoreError::Closed)?;
            node.ask_about_pins(
                *holder,
                self.base,
                PinRequest::Read { path: path.into(), from, len },
            )
            .await
        })
    }
}

impl Node {
    /// Takes an image of each of these shards, and goes on to pin their logs.
    pub(crate) fn pin(&self, base: u128, shards: &[ShardId]) -> Bytes {
        let (images, pinned) = self.replica.pin_shards(shards);
        let pins = pinned.map(|pins| pins.map(Arc::new)).boxed().shared();
        self.spawn(pins.clone().map(drop));
        self.loans.0.lock().insert(base, Loan { pins, used_at: Instant::now() });
        wire::to_bytes(&Vec::from_iter(images.iter().map(ShardImage::encode)))
    }

    async fn ask_about_pins(
        &self,
        holder: MemberId,
        base: u128,
        request: PinRequest,
    ) -> Result<Bytes, StoreError> {
        match holder == self.me {
            true => self.loans.serve(base, request).await,
            false => {
                let request = Request::Pins { base, request };
                Ok(self.ask_with::<Done>(holder, &request, Vec::new()).await?.1)
            }
        }
    }

    async fn keep_pins(
        self: Arc<Self>,
        base: u128,
        holders: Vec<MemberId>,
        dropped: oneshot::Receiver<()>,
    ) {
        let ask_all = |request: fn() -> PinRequest| {
            join_all(
                holders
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
        for group in self.groups() {
            let (shard, mut voters) = (group.shard, group.voters());
            voters.sort_by_key(|it| (self.has_damage(*it), *it != self.me));
            let holder = voters.into_iter().find(|it| self.has_all_of(*it, shard));
            let none =
                || unavailable(format!("no node that holds shard {} is within reach", shard.0));
            sources.entry(holder.ok_or_else(none)?).or_default().push(shard);
        }
        Ok(sources)
    }

    async fn images_of(
        &self,
        holder: MemberId,
        base: u128,
        shards: &[ShardId],
    ) -> Result<Vec<(ShardId, MemberId, ShardImage)>, StoreError> {
        let encoded = match holder == self.me {
            true => self.pin(base, shards),
            false => {
                let query = Query::Pin { base, shards: shards.to_vec() };
                self.query::<()>(holder, shards, query, Vec::new()).await?.1
            }
        };
        let decode = |(shard, bytes): (&ShardId, Bytes)| match ShardImage::decode(&bytes)? {
            image if image.is_outline() => Err(format!("shard {} has just moved", shard.0)),
            image => Ok((*shard, holder, image)),
        };
        let images = wire::from_bytes::<Vec<Bytes>>(&encoded).map_err(unavailable)?;
        shards.iter().zip(images).map(decode).collect::<Result<_, _>>().map_err(unavailable)
    }

    async fn try_to_pin_base(self: &Arc<Self>) -> Result<Base, StoreError> {
        self.catch_up(&Vec::from_iter(ShardId::all())).await?;
        let (tenure, sources, store) = (self.tenure()?, self.sources()?, self.replica.store());
        let (base, (_in_use, dropped)) = (store.random_id(), oneshot::channel());
        self.spawn(self.clone().keep_pins(base, sources.keys().copied().collect(), dropped));

        let at_one_moment = async {
            let _held_back = tenure.hold_back().await;
            try_join_all(
                sources.iter().map(|(holder, shards)| self.images_of(*holder, base, shards)),
            )
            .await
        };
        let late = |_| unavailable("the nodes are too slow to take a base together");
        let images = timeout(PATIENCE, at_one_moment).await.map_err(late)??;
        tenure.check_unopposed(&store.shards())?;
        try_join_all(sources.keys().map(|it| self.ask_about_pins(*it, base, PinRequest::Renew {})))
            .await?;

        let mut images = Vec::from_iter(images.into_iter().flatten());
        images.sort_by_key(|(shard, ..)| *shard);
        let (mut files, mut holders) = (Vec::new(), BTreeMap::new());
        for (_, holder, image) in &images {
            for file in image.logs(holder.sender().0) {
                holders.insert(file.path.clone(), *holder);
                files.push(file);
            }
        }
        let logs = Box::new(Spread { node: Arc::downgrade(self), base, holders, _in_use });
        let timeline = Timeline(self.charter.get().ok_or(StoreError::Closed)?.origin);
        let images = images.into_iter().map(|(_, _, image)| image).collect();
        self.replica.join_base(timeline, images, files, logs).await
    }
}

impl Cluster {
    /// On the coordinator: a base that has all that was acknowledged, and restores as a lone broker.
    pub async fn pin_base(&self) -> Result<Base, StoreError> {
        for _ in 1..TRIES {
            if let Ok(base) = self.node.try_to_pin_base().await {
                return Ok(base);
            }
            sleep(BETWEEN_TRIES).await;
        }
        self.node.try_to_pin_base().await
    }
}
