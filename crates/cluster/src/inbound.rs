//! Who may connect to this node, and where each of their requests goes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use lowwater_peer::{Guest, Host, Stream};
use lowwater_store::StoreError;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::copy::Copies;
use crate::founding::Entrance;
use crate::joining::Admissions;
use crate::messages::{Greeting, Request};
use crate::pace::PATIENCE;
use crate::peers::STARTING;
use crate::queries::Queries;
use crate::raft;
use crate::report::News;
use crate::resolve::Resolver;
use crate::shards::RaftShards;
use crate::wire::{self, Answer, Done, Just, answer, answer_with};

/// The parts of this node that answer other nodes.
pub(crate) struct Handlers {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) entrance: Arc<Entrance>,
    pub(crate) admissions: Admissions,
    pub(crate) resolver: Resolver,
    pub(crate) copies: Copies,
    pub(crate) queries: Arc<Queries>,
    /// Who takes the streams for each service.
    pub(crate) streams: Mutex<BTreeMap<u8, mpsc::Sender<Stream>>>,
}

pub(crate) struct Door(pub(crate) Arc<Handlers>);

struct Caller {
    handlers: Arc<Handlers>,
    greeting: Greeting,
    is_met: AtomicBool,
}

impl Caller {
    /// Refuses a caller that means another cluster or member, or if either of us has an old copy
    /// of its directory. Says whether it is known to mean us.
    fn check(&self) -> Result<bool, String> {
        let identity = &self.handlers.shards.nodes.identity;
        let (Some((cluster, member)), me) = (&self.greeting.to, identity.me) else {
            return Ok(false);
        };
        if member.node() == me.node() && *member != me {
            self.handlers.entrance.note_call_for_predecessor(&self.greeting.address);
        }
        match identity.charter.get() {
            Some(ours) if ours.id != *cluster => Err(format!(
                "the two nodes are of different clusters, {} and {cluster:?}; check their \
                 addresses and data directories",
                ours.id
            )),
            _ if member.node() != me.node() => {
                Err(format!("node {} is at this address, not node {}", me.node(), member.node()))
            }
            _ if *member != me => {
                Err(format!("node {} no longer has the data directory that it had", me.node()))
            }
            Some(_) if identity.lineage.lacks(self.greeting.met_at) => Err(identity
                .lost_its_state("is older than the one that it last ran with")
                .without_remedy()),
            Some(_) if self.greeting.lineage.lacks(identity.met_at(self.greeting.from)) => {
                Err(format!(
                    "the data directory of node {} is older than the one that it last ran with",
                    self.greeting.from.node()
                ))
            }
            ours => Ok(ours.is_some()),
        }
    }

    /// As [`Self::check`], once for the connection, and notes at which start we have met.
    async fn meet(&self) -> Result<bool, String> {
        if !self.is_met.load(Relaxed) && self.check()? {
            let Greeting { from, lineage, .. } = &self.greeting;
            let nodes = &self.handlers.shards.nodes;
            let met = nodes.identity.note_meeting(*from, lineage.epoch()).await;
            if met.map_err(StoreError::without_remedy)? {
                nodes.peers.hang_up(*from);
            }
            self.is_met.store(true, Relaxed);
        }
        Ok(self.is_met.load(Relaxed))
    }

    async fn serve(&self, message: Bytes) -> Answer {
        let (request, body) = wire::unpack(message)?;
        let Handlers { shards, entrance, admissions, resolver, copies, queries, .. } =
            &*self.handlers;
        let (from, cause) = (self.greeting.from, StoreError::without_remedy);
        let raft_shard = |shard| shards.get(shard).map_err(cause);
        match request {
            Request::Hello {} => answer(entrance.welcome()),
            Request::Join(application) => {
                let may_forward = application.member == from;
                answer(admissions.consider(application, may_forward).await.map_err(cause)?)
            }
            Request::Report {} => {
                let has_begun = self.meet().await? && !shards.all().is_empty();
                let news = || News {
                    report: shards.nodes.report.read().clone(),
                    is_dismissal: shards.are_done_with(from),
                    time: admissions.coordinator.time(),
                };
                answer(Just { value: has_begun.then(news) })
            }
            _ if !self.meet().await? || shards.all().is_empty() => Err(STARTING.into()),
            Request::Raft { shard, request } => {
                raft::serve(request, copies, raft_shard(shard)?, from, body).await
            }
            Request::Propose { shard } => {
                let proposed = raft_shard(shard)?.asked_by(from).propose_for_peer(body.try_into()?);
                answer(proposed.await.map_err(cause)?)
            }
            Request::ReadIndex { shard } => {
                let index = raft_shard(shard)?.asked_by(from).read_index_here();
                answer(Just { value: index.await.map_err(cause)? })
            }
            Request::LogEnd { shard } => answer(resolver.log_end(raft_shard(shard)?)),
            Request::Image { shard, least } => {
                let reached = timeout(PATIENCE, raft_shard(shard)?.applier.reached(least)).await;
                reached.map_err(|_| "it is not that far itself")?;
                let replica = shards.replica.clone();
                let image = move || replica.image(shard).encode().into();
                answer_with(
                    Just { value: shards.nodes.identity.lineage.epoch() },
                    Some(shards.replica.store().environment().blocking(image).await),
                )
            }
            Request::Wanted(want) => {
                let run = shards.replica.read_wanted(want).await.map_err(cause)?;
                answer_with(Just { value: run.is_some() }, run)
            }
            Request::After { progress, query } => queries.answer(progress, query, body).await,
            Request::Pins { base, request } => {
                answer_with(Done {}, Some(queries.loans.serve(base, request).await.map_err(cause)?))
            }
        }
    }
}

impl Host for Door {
    fn admit(&self, greeting: &[u8]) -> Result<Arc<dyn Guest>, String> {
        let greeting: Greeting =
            wire::from_bytes(greeting).map_err(|it| format!("the greeting {it}"))?;
        let caller = Caller { handlers: self.0.clone(), greeting, is_met: false.into() };
        let Greeting { from, address, .. } = &caller.greeting;

        if caller.check()? && self.0.shards.nodes.placement().members.contains_key(from) {
            self.0.shards.nodes.peers.relocate(from.node(), address);
        }
        Ok(Arc::new(caller))
    }
}

impl Guest for Caller {
    fn call(self: Arc<Self>, request: Bytes) -> BoxFuture<'static, Vec<Bytes>> {
        Box::pin(async move {
            let answer = self.serve(request).await;
            answer.unwrap_or_else(|why| wire::pack(&Err::<(), _>(why), None))
        })
    }

    fn stream(&self, service: u8, stream: Stream) {
        if self.check() == Ok(true) {
            self.handlers.streams.lock().get(&service).map(|streams| streams.try_send(stream));
        }
    }
}
