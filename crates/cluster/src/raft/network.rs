//! Raft's messages between nodes: sending them, and taking them in.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use lowwater_store::replica::{Content, LogId as StoredId, Parcel};
use lowwater_store::{ShardId, StoreError};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, RaftNetworkFactory, RaftNetworkV2, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf};
use openraft::{EmptyNode, EntryPayload};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{Entry, LogId, Types, Vote, raft_entry, stored_entry};
use crate::copy::Source;
use crate::group::Group;
use crate::ids::MemberId;
use crate::node::Node;
use crate::unavailable;
use crate::wire::{Answer, Request, answer};

/// A node that answers pings and not this has a stuck disk. Until then it holds the log.
const APPEND_WITHIN: Duration = Duration::from_secs(30);

/// How long news of a commit waits for the next entry to carry it. Longer than a busy round.
const COMMIT_LINGER: Duration = Duration::from_millis(4);

#[derive(Serialize, Deserialize)]
pub(crate) enum RaftRequest {
    /// The entries follow, each with its length here.
    Append {
        vote: Vote,
        before: Option<LogId>,
        committed: Option<LogId>,
        entries: Vec<(StoredId, u32)>,
    },
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    /// Copy the shard from the sender.
    Snapshot(Vote, SnapshotMetaOf<Types>),
    TakeOver(TransferLeaderRequest<Types>),
}

pub(super) struct Network {
    pub(super) node: Arc<Node>,
    pub(super) shard: ShardId,
}

pub(super) struct Client {
    node: Arc<Node>,
    shard: ShardId,
    target: MemberId,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, target: MemberId, _: &EmptyNode) -> Client {
        Client { node: self.node.clone(), shard: self.shard, target }
    }
}

impl Client {
    async fn ask<T: DeserializeOwned>(
        &self,
        request: RaftRequest,
        body: Vec<Bytes>,
    ) -> Result<T, Unreachable<Types>> {
        let request = Request::Raft(self.shard, request);
        let answer = self.node.ask_with(self.target, &request, body).await;
        answer.map(|(head, _)| head).map_err(|error| Unreachable::new(&error))
    }

    /// `None` if the node wants records that the entries lack.
    async fn send_entries(
        &self,
        request: AppendEntriesRequest<Types>,
        strips: bool,
    ) -> Result<Option<AppendEntriesResponse<Types>>, Unreachable<Types>> {
        let AppendEntriesRequest { vote, prev_log_id: before, entries, leader_commit } = request;
        let encode = |entry| {
            let (id, content) = match stored_entry(entry) {
                (id, Content::Parcel(parcel)) if strips => (id, Content::Parcel(parcel.stripped())),
                whole => whole,
            };
            let bytes = content.encode();
            ((id, bytes.len() as u32), bytes)
        };
        let (entries, body) = entries.into_iter().map(encode).unzip();
        let request = RaftRequest::Append { vote, before, committed: leader_commit, entries };
        timeout(APPEND_WITHIN, self.ask(request, body))
            .await
            .map_err(|late| Unreachable::new(&late))?
    }

    /// A voter's copy of an entry counts towards a majority, so it always gets the records.
    fn needs_only_headers(&self) -> bool {
        let wants = self.node.peers.live(self.target, |it| it.shard(self.shard).wants_records);
        wants == Some(false)
            && self.node.group(self.shard).is_ok_and(|it| !it.is_voter(self.target))
    }
}

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = Source;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let strips = !request.entries.is_empty() && self.needs_only_headers();
        if strips && let Some(response) = self.send_entries(request.clone(), true).await? {
            return Ok(response);
        }
        let unwanted = || Unreachable::new(&unavailable("this node has only the records' headers"));
        Ok(self.send_entries(request, false).await?.ok_or_else(unwanted)?)
    }

    /// Under load every commit would cost a message of its own, and hold up the entry behind it.
    /// So that news is left to the next request, if one comes at once and nobody is waiting.
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        option: RPCOption,
    ) -> BoxFuture<
        's,
        Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
    >
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let (node, shard, target) = (self.node.clone(), self.shard, self.target);
        let next = move |mut requests: stream::Fuse<S>| {
            let node = node.clone();
            async move {
                let mut request = requests.next().await?;
                if request.entries.is_empty()
                    && node.group(shard).is_ok_and(|group| !group.is_awaited_by(target))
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
        Ok(self.ask(RaftRequest::Vote(request), Vec::new()).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.ask(RaftRequest::PreVote(request), Vec::new()).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, Source>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            answer = self.ask(RaftRequest::Snapshot(vote, snapshot.meta), Vec::new()) => Ok(answer?),
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        Ok(self.ask(RaftRequest::TakeOver(request), Vec::new()).await?)
    }
}

fn split_entries(lengths: Vec<(StoredId, u32)>, mut body: Bytes) -> Result<Vec<Entry>, String> {
    let entry = |(id, length): (StoredId, u32)| {
        let bytes = (length as usize <= body.len()).then(|| body.split_to(length as usize));
        let content = Content::decode(bytes.ok_or("an entry is cut short")?)?;
        raft_entry((id, content)).map_err(|error| error.to_string())
    };
    lengths.into_iter().map(entry).collect()
}

fn reply(outcome: Result<impl Serialize, impl ToString>) -> Answer {
    answer(outcome.map_err(|error| error.to_string())?)
}

impl RaftRequest {
    /// Hands it to the shard that it is for.
    pub(crate) async fn serve(
        self,
        node: &Arc<Node>,
        group: &Group,
        from: MemberId,
        body: Bytes,
    ) -> Answer {
        match self {
            Self::Append { vote, before, committed, entries } => {
                let entries = split_entries(entries, body)?;
                let request = AppendEntriesRequest {
                    vote,
                    prev_log_id: before,
                    entries,
                    leader_commit: committed,
                };
                reply(append(group, request).await)
            }
            Self::Vote(request) => reply(group.raft.vote(request).await),
            Self::PreVote(request) => reply(group.raft.pre_vote(request).await),
            Self::TakeOver(request) if request.to_node_id() == &node.me && !group.is_whole() => {
                Err("this node lacks the records to lead".into())
            }
            Self::TakeOver(request) => reply(group.raft.handle_transfer_leader(request).await),
            Self::Snapshot(vote, meta) => {
                // The copy is made first, since Raft would take a failure of it for the node's.
                let copied = node.copy_for(group, from, meta.last_log_id.map(|id| id.index));
                let source = copied.await.map_err(StoreError::without_remedy)?;
                let snapshot = SnapshotOf::<Types, Source> { meta, snapshot: source };
                reply(group.raft.install_full_snapshot(vote, snapshot).await)
            }
        }
    }
}

async fn append(
    group: &Group,
    request: AppendEntriesRequest<Types>,
) -> Result<Option<AppendEntriesResponse<Types>>, StoreError> {
    let has = |is_so: fn(&Parcel) -> bool| {
        request
            .entries
            .iter()
            .any(|it| matches!(&it.payload, EntryPayload::Normal(it) if is_so(it)))
    };
    if has(Parcel::has_records) {
        group.applier.replica.wait_for_room().await?;
    }
    let wants_records = match has(Parcel::is_stripped) {
        true => Some(group.applier.wants_records.read().await),
        false => None,
    };
    if wants_records.as_deref() == Some(&true) {
        return Ok(None);
    }
    group
        .raft
        .append_entries(request)
        .await
        .map(Some)
        .map_err(|error| unavailable(error.to_string()))
}
