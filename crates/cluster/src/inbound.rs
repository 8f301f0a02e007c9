//! Who may connect to this node, and where each of their requests goes.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use lowwater_peer::{Guest, Host, Stream};
use lowwater_store::StoreError;
use tokio::time::timeout;

use crate::catch_up::PATIENCE;
use crate::node::Node;
use crate::wire::{self, Answer, Done, Greeting, Just, Request, STARTING, answer, answer_with};

pub(crate) struct Door(pub(crate) Arc<Node>);

struct Caller {
    node: Arc<Node>,
    greeting: Greeting,
    is_met: AtomicBool,
}

impl Caller {
    /// Refuses a caller that means another cluster or member, or if either of us has an old copy
    /// of its directory. Says whether it is known to mean us.
    fn check(&self) -> Result<bool, String> {
        let (Some((cluster, member)), me) = (&self.greeting.to, self.node.me) else {
            return Ok(false);
        };
        if member.node() == me.node() && *member != me {
            self.node.note_call_for_predecessor(&self.greeting.address);
        }
        match self.node.charter.get() {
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
            Some(_) if self.node.lineage.lacks(self.greeting.met_at) => Err(self
                .node
                .lost_its_state("is older than the one that it last ran with")
                .without_remedy()),
            Some(_) if self.greeting.lineage.lacks(self.node.met_at(self.greeting.from)) => {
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
            self.node
                .note_meeting(*from, lineage.epoch())
                .await
                .map_err(StoreError::without_remedy)?;
            self.is_met.store(true, Relaxed);
        }
        Ok(self.is_met.load(Relaxed))
    }

    async fn serve(&self, message: Bytes) -> Answer {
        let ((request, body), node) = (wire::unpack(message)?, &self.node);
        let (from, cause) = (self.greeting.from, StoreError::without_remedy);
        let group = |shard| node.group(shard).map_err(cause);
        match request {
            Request::Hello {} => answer(node.welcome()),
            Request::Join(application) => {
                let may_forward = application.member == from;
                answer(node.consider(application, may_forward).await.map_err(cause)?)
            }
            _ if !self.meet().await? || node.groups().is_empty() => Err(STARTING.into()),
            Request::Report {} => answer(node.news_for(from)),
            Request::Raft { shard, request } => {
                request.serve(node, group(shard)?, from, body).await
            }
            Request::Propose { shard } => {
                let proposed = group(shard)?.asked_by(from).propose_here(body.try_into()?);
                answer(proposed.await.map_err(cause)?)
            }
            Request::ReadIndex { shard } => {
                let index = group(shard)?.asked_by(from).read_index_here();
                answer(Just { value: index.await.map_err(cause)? })
            }
            Request::LogEnd { shard } => answer(node.log_end(group(shard)?)),
            Request::Image { shard, least } => {
                let reached = timeout(PATIENCE, group(shard)?.applier.reached(least)).await;
                reached.map_err(|_| "it is not that far itself")?;
                let replica = node.replica.clone();
                let image = move || replica.image(shard).encode();
                answer_with(
                    Just { value: node.epoch },
                    Some(node.replica.store().environment().blocking(image).await),
                )
            }
            Request::Wanted(want) => {
                let run = node.replica.read_wanted(want).await.map_err(cause)?;
                answer_with(Just { value: run.is_some() }, run)
            }
            Request::After { progress, query } => node.answer_query(progress, query, body).await,
            Request::Pins { base, request } => {
                answer_with(Done {}, Some(node.loans.serve(base, request).await.map_err(cause)?))
            }
        }
    }
}

impl Host for Door {
    fn admit(&self, greeting: &[u8]) -> Result<Arc<dyn Guest>, String> {
        let greeting: Greeting =
            wire::from_bytes(greeting).map_err(|it| format!("the greeting {it}"))?;
        let caller = Caller { node: self.0.clone(), greeting, is_met: false.into() };
        let Greeting { from, address, .. } = &caller.greeting;

        if caller.check()? && self.0.placement().members.contains_key(from) {
            self.0.peers.relocate(from.node(), address);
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
            self.node.streams.lock().get(&service).map(|streams| streams.try_send(stream));
        }
    }
}
