//! Raft's messages between nodes: sending them, and taking them in.

use std::cmp::Ordering;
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
    AppendEntriesRequest, AppendResult, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EmptyNode, EntryPayload};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::messages::{self, Appended, Ballot, RaftRequest};
use super::{Entry, Types, Vote, raft_entry, raft_id, stored_entry, stored_id};
use crate::copy::Source;
use crate::group::Group;
use crate::ids::MemberId;
use crate::node::Node;
use crate::unavailable;
use crate::wire::{Answer, Done, Just, Request, answer};

/// A node that answers pings and not this has a stuck disk. Until then it holds the log.
const ANSWER_WITHIN: Duration = Duration::from_secs(30);

/// How long news of a commit waits for the next entry to carry it. Longer than a busy round.
const COMMIT_LINGER: Duration = Duration::from_millis(4);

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
        let is_copy = matches!(request, RaftRequest::Snapshot { .. });
        let request = Request::Raft { shard: self.shard, request };
        let answer = self.node.ask_with(self.target, &request, body);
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
                (id, Content::Parcel(parcel)) if strips => (id, Content::Parcel(parcel.stripped())),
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
    ) -> Result<AppendResult<Types>, RPCError<Types>> {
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
        Result<BoxStream<'s, Result<AppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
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

fn split_entries(heads: Vec<(u64, u64, u32)>, mut body: Bytes) -> Result<Vec<Entry>, String> {
    let entry = |(term, index, length): (u64, u64, u32)| {
        let bytes = (length as usize <= body.len()).then(|| body.split_to(length as usize));
        let content = Content::decode(bytes.ok_or("an entry is cut short")?)?;
        raft_entry((StoredId { term, index }, content)).map_err(|error| error.to_string())
    };
    heads.into_iter().map(entry).collect()
}

fn reply(outcome: Result<impl Serialize, impl ToString>) -> Answer {
    answer(outcome.map_err(|error| error.to_string())?)
}

impl Group {
    /// Whether a leader of this term has other entries than those that have been applied here. Raft
    /// would take no notice, and go on from a state that no other node has.
    fn is_contradicted_by(&self, term: u64, mut ids: impl Iterator<Item = StoredId>) -> bool {
        let Some(applied) = self.applier.replica.store().shards()[self.shard].applied() else {
            return false;
        };
        // Terms only rise along a log.
        let contradicts = |id: StoredId| match id.index.cmp(&applied.index) {
            Ordering::Less => id.term > applied.term,
            Ordering::Equal => id.term != applied.term,
            Ordering::Greater => id.term < applied.term,
        };
        // One that has been deposed may well have others.
        term >= applied.term && ids.any(contradicts)
    }
}

impl RaftRequest {
    fn contradicts(&self, group: &Group) -> bool {
        match self {
            Self::Append { vote, before, entries, .. } => {
                let ids = entries.iter().map(|&(term, index, _)| StoredId { term, index });
                group.is_contradicted_by(vote.term, before.iter().copied().chain(ids))
            }
            Self::Snapshot { vote, snapshot } => {
                group.is_contradicted_by(vote.term, snapshot.last.into_iter())
            }
            _ => false,
        }
    }

    /// Hands it to the shard that it is for.
    pub(crate) async fn serve(
        self,
        node: &Arc<Node>,
        group: &Group,
        from: MemberId,
        body: Bytes,
    ) -> Answer {
        if self.contradicts(group) {
            return Err(node.stop_diverged(group.shard).await.without_remedy());
        }
        match self {
            Self::Append { vote, before, committed, entries } => {
                let request = AppendEntriesRequest {
                    vote: vote.into(),
                    prev_log_id: before.map(raft_id),
                    entries: split_entries(entries, body)?,
                    leader_commit: committed.map(raft_id),
                };
                reply(append(group, request).await)
            }
            Self::Vote(it) | Self::PreVote(it) if !group.doubt.is_covered_by(it.last) => {
                Err("this node may have forgotten entries that the candidate lacks".into())
            }
            Self::Vote(it) => reply(group.raft.vote(it.into()).await.map(Ballot::from)),
            Self::PreVote(it) => reply(group.raft.pre_vote(it.into()).await.map(Ballot::from)),
            Self::TakeOver { heir, .. } if heir == node.me && !group.is_whole() => {
                Err("this node lacks the records to lead".into())
            }
            Self::TakeOver { vote, heir, last } => {
                let request = TransferLeaderRequest::new(vote.into(), heir, last.map(raft_id));
                let taken = group.raft.handle_transfer_leader(request).await;
                reply(taken.map_err(|error| error.to_string())?.map(|()| Done {}))
            }
            Self::Snapshot { vote, snapshot } => {
                // The copy is made first, since Raft would take a failure of it for the node's.
                let copied = node.copy_for(group, from, snapshot.last.map(|id| id.index));
                let source = copied.await.map_err(StoreError::without_remedy)?;
                let snapshot =
                    SnapshotOf::<Types, Source> { meta: snapshot.into(), snapshot: source };
                let installed = group.raft.install_full_snapshot(vote.into(), snapshot).await;
                reply(installed.map(|it| Just { value: messages::Vote::from(&it.vote) }))
            }
        }
    }
}

async fn append(
    group: &Group,
    request: AppendEntriesRequest<Types>,
) -> Result<Appended, StoreError> {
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
        return Ok(Appended::WantsRecords {});
    }
    let appended = group.raft.append_entries(request).await;
    appended.map(Appended::from).map_err(|error| unavailable(error.to_string()))
}
