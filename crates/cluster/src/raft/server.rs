//! Taking in Raft's messages from other nodes.

use std::cmp::Ordering;

use bytes::Bytes;
use lowwater_state::{Content, LogId as StoredId, ProposalBatch};
use lowwater_store::StoreError;
use openraft::EntryPayload;
use openraft::raft::{AppendEntriesRequest, TransferLeaderRequest};
use openraft::type_config::alias::SnapshotOf;
use serde::Serialize;

use super::messages::{self, Appended, Ballot, RaftRequest};
use super::shard::RaftShard;
use super::types::{Entry, Types, raft_entry, raft_id};
use crate::copy::{Copies, Source};
use crate::error::unavailable;
use crate::ids::MemberId;
use crate::wire::{Answer, Done, Just, answer};

fn split_entries(heads: Vec<(u64, u64, u32)>, mut body: Bytes) -> Result<Vec<Entry>, String> {
    let entry = |(term, index, length): (u64, u64, u32)| {
        let bytes = (length as usize <= body.len()).then(|| body.split_to(length as usize));
        let id = StoredId { term, index };
        let content = Content::decode(id, bytes.ok_or("an entry is cut short")?)?;
        raft_entry((id, content)).map_err(|error| error.to_string())
    };
    heads.into_iter().map(entry).collect()
}

fn reply(outcome: Result<impl Serialize, impl ToString>) -> Answer {
    answer(outcome.map_err(|error| error.to_string())?)
}

/// Whether a leader of this term has other entries than those that have been applied here. Raft
/// would take no notice, and go on from a state that no other node has.
fn is_contradicted_by(
    raft_shard: &RaftShard,
    term: u64,
    mut ids: impl Iterator<Item = StoredId>,
) -> bool {
    let Some(applied) = raft_shard.applier.replica.store().shards()[raft_shard.id].applied() else {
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

fn contradicts(request: &RaftRequest, raft_shard: &RaftShard) -> bool {
    match request {
        RaftRequest::Append { vote, before, entries, .. } => {
            let ids = entries.iter().map(|&(term, index, _)| StoredId { term, index });
            is_contradicted_by(raft_shard, vote.term, before.iter().copied().chain(ids))
        }
        RaftRequest::Snapshot { vote, snapshot } => {
            is_contradicted_by(raft_shard, vote.term, snapshot.last.into_iter())
        }
        _ => false,
    }
}

/// Hands a request to the shard that it is for.
pub(crate) async fn serve(
    request: RaftRequest,
    copies: &Copies,
    raft_shard: &RaftShard,
    from: MemberId,
    body: Bytes,
) -> Answer {
    if contradicts(&request, raft_shard) {
        return Err(copies
            .card
            .stop_diverged(raft_shard.applier.replica.store(), raft_shard.id)
            .await
            .without_remedy());
    }
    match request {
        RaftRequest::Append { vote, before, committed, entries } => {
            let request = AppendEntriesRequest {
                vote: vote.into(),
                prev_log_id: before.map(raft_id),
                entries: split_entries(entries, body)?,
                leader_commit: committed.map(raft_id),
            };
            reply(append(raft_shard, request).await)
        }
        RaftRequest::Vote(it) | RaftRequest::PreVote(it)
            if !raft_shard.doubt.is_covered_by(it.last) =>
        {
            Err("this node may have forgotten entries that the candidate lacks".into())
        }
        RaftRequest::Vote(it) => reply(raft_shard.raft.vote(it.into()).await.map(Ballot::from)),
        RaftRequest::PreVote(it) => {
            reply(raft_shard.raft.pre_vote(it.into()).await.map(Ballot::from))
        }
        RaftRequest::TakeOver { heir, .. } if heir == copies.nodes.me && !raft_shard.is_whole() => {
            Err("this node lacks the records to lead".into())
        }
        RaftRequest::TakeOver { vote, heir, last } => {
            let request = TransferLeaderRequest::new(vote.into(), heir, last.map(raft_id));
            let taken = raft_shard.raft.handle_transfer_leader(request).await;
            reply(taken.map_err(|error| error.to_string())?.map(|()| Done {}))
        }
        RaftRequest::Snapshot { vote, snapshot } => {
            // The copy is made first, since Raft would take a failure of it for the node's.
            let copied = copies.copy_for(raft_shard, from, snapshot.last.map(|id| id.index));
            let source = copied.await.map_err(StoreError::without_remedy)?;
            let snapshot = SnapshotOf::<Types, Source> { meta: snapshot.into(), snapshot: source };
            let installed = raft_shard.raft.install_full_snapshot(vote.into(), snapshot).await;
            reply(installed.map(|it| Just { value: messages::Vote::from(&it.vote) }))
        }
    }
}

async fn append(
    raft_shard: &RaftShard,
    request: AppendEntriesRequest<Types>,
) -> Result<Appended, StoreError> {
    let has = |is_so: fn(&ProposalBatch) -> bool| {
        request
            .entries
            .iter()
            .any(|it| matches!(&it.payload, EntryPayload::Normal(it) if is_so(it)))
    };
    if has(ProposalBatch::has_records) {
        raft_shard.applier.replica.store().wait_for_room().await?;
    }
    let wants_records = match has(ProposalBatch::is_stripped) {
        true => Some(raft_shard.applier.wants_records.read().await),
        false => None,
    };
    if wants_records.as_deref() == Some(&true) {
        return Ok(Appended::WantsRecords {});
    }
    let appended = raft_shard.raft.append_entries(request).await;
    appended.map(Appended::from).map_err(|error| unavailable(error.to_string()))
}
