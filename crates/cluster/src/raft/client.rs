//! Sending Raft's messages to other nodes.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use lowwater_state::{Content, ShardId};
use openraft::EmptyNode;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::metrics::RaftServerMetrics;
use openraft::network::{RPCOption, RaftNetworkFactory, RaftNetworkV2, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendResult, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, WatchReceiverOf};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout};

use super::messages::{self, Appended, Ballot, RaftRequest};
use super::types::{Types, Vote, stored_entry, stored_id};
use crate::copy::Source;
use crate::error::unavailable;
use crate::ids::MemberId;
use crate::messages::Request;
use crate::nodes::Nodes;
use crate::wire::{Done, Just};

/// A node that answers pings and not this has a stuck disk. Until then it pins the log.
const ANSWER_WITHIN: Duration = Duration::from_secs(30);

/// How long news of a commit waits for the next entry to carry it. Longer than a busy round.
const COMMIT_LINGER: Duration = Duration::from_millis(4);

/// A node that has proposed or read is taken to wait for commits this long.
const WAITS_FOR: Duration = Duration::from_millis(250);

/// What a leader's messages depend on, of the nodes that they go to.
#[derive(Default)]
pub(super) struct Followers {
    /// When each last proposed or read.
    pub(super) asked_at: Mutex<BTreeMap<MemberId, Instant>>,
    /// Set as soon as Raft has started.
    pub(super) server: OnceLock<WatchReceiverOf<Types, RaftServerMetrics<Types>>>,
}

impl Followers {
    fn awaits_commits(&self, member: MemberId) -> bool {
        self.asked_at.lock().get(&member).is_some_and(|at| at.elapsed() < WAITS_FOR)
    }

    fn has_no_vote(&self, member: MemberId) -> bool {
        let server = self.server.get().map(|it| it.borrow_watched());
        server.is_some_and(|it| it.membership_config.voter_ids().all(|voter| voter != member))
    }
}

pub(super) struct Network {
    pub(super) nodes: Arc<Nodes>,
    pub(super) followers: Arc<Followers>,
    pub(super) shard: ShardId,
}

pub(super) struct Client {
    nodes: Arc<Nodes>,
    followers: Arc<Followers>,
    shard: ShardId,
    target: MemberId,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, target: MemberId, _: &EmptyNode) -> Client {
        let (nodes, followers) = (self.nodes.clone(), self.followers.clone());
        Client { nodes, followers, shard: self.shard, target }
    }
}

impl Client {
    async fn ask<T: DeserializeOwned>(
        &self,
        request: RaftRequest,
        body: Vec<Bytes>,
    ) -> Result<T, Unreachable<Types>> {
        let is_copy = matches!(request, RaftRequest::Snapshot { .. });
        let request = Request::Raft { shard: self.shard, request };
        let answer = self.nodes.ask_with(self.target, &request, body);
        let answer = timeout(if is_copy { Duration::MAX } else { ANSWER_WITHIN }, answer).await;
        let answer = answer.map_err(|late| Unreachable::new(&late))?;
        answer.map(|(head, _)| head).map_err(|error| Unreachable::new(&error))
    }

    /// `None` if the node wants records that the entries lack.
    async fn send_entries(
        &self,
        request: AppendEntriesRequest<Types>,
        strips: bool,
    ) -> Result<Option<AppendResult<Types>>, Unreachable<Types>> {
        let AppendEntriesRequest { vote, prev_log_id, entries, leader_commit } = request;
        let encode = |entry| {
            let (id, content) = match stored_entry(entry) {
                (id, Content::Batch(batch)) if strips => (id, Content::Batch(batch.stripped())),
                whole => whole,
            };
            let bytes = content.encode();
            ((id.term, id.index, bytes.len() as u32), bytes)
        };
        let (entries, body) = entries.into_iter().map(encode).unzip();
        let [before, committed] = [prev_log_id, leader_commit].map(|it| it.as_ref().map(stored_id));
        let request = RaftRequest::Append { vote: (&vote).into(), before, committed, entries };
        self.ask(request, body).await.map(Appended::into_result)
    }

    /// A voter's copy of an entry counts towards a majority, so it always gets the records.
    fn needs_only_headers(&self) -> bool {
        let wants = self.nodes.peers.live(self.target, |it| it.shard(self.shard).wants_records);
        wants == Some(false) && self.followers.has_no_vote(self.target)
    }
}

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = Source;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendResult<Types>, RPCError<Types>> {
        let strips = !request.entries.is_empty() && self.needs_only_headers();
        if strips && let Some(response) = self.send_entries(request.clone(), true).await? {
            return Ok(response);
        }
        let unwanted = || Unreachable::new(&unavailable("this node has only the records' headers"));
        Ok(self.send_entries(request, false).await?.ok_or_else(unwanted)?)
    }

    /// Under load every commit would cost a message of its own, and delay the entry behind it.
    /// So that news is left to the next request, if one comes at once and nobody is waiting.
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        option: RPCOption,
    ) -> BoxFuture<
        's,
        Result<BoxStream<'s, Result<AppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
    >
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let (followers, target) = (self.followers.clone(), self.target);
        let next = move |mut requests: stream::Fuse<S>| {
            let followers = followers.clone();
            async move {
                let mut request = requests.next().await?;
                if request.entries.is_empty()
                    && !followers.awaits_commits(target)
                    && let Ok(Some(later)) = timeout(COMMIT_LINGER, requests.next()).await
                {
                    request = later;
                }
                Some((request, requests))
            }
        };
        stream_append_sequential(self, stream::unfold(requests.fuse(), next).boxed(), option)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.ask::<Ballot>(RaftRequest::Vote(request.into()), Vec::new()).await?.into())
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.ask::<Ballot>(RaftRequest::PreVote(request.into()), Vec::new()).await?.into())
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, Source>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let request =
            RaftRequest::Snapshot { vote: (&vote).into(), snapshot: snapshot.meta.into() };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            answer = self.ask::<Just<messages::Vote>>(request, Vec::new()) => {
                Ok(SnapshotResponse::new(answer?.value.into()))
            }
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        Ok(self.ask(request.into(), Vec::new()).await.map(|Done {}| Ok(()))?)
    }
}
