//! A shard's log and vote, in the journal.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt, stream};
use lowwater_state::ShardId;
use openraft::storage::{IOFlushed, LogState, RaftLogStorage};
use openraft::{LogIdOptionExt, RaftLogReader};
use parking_lot::Mutex;

use super::messages;
use super::types::{Entry, LogId, Types, Vote, raft_entry, raft_id, stored_entry, stored_id};
use crate::ids::MemberId;
use crate::replica::Replica;
use crate::wire;

/// How much is read at once to be sent or applied.
const STEP_BYTES: u64 = 4 << 20;

#[derive(Clone)]
pub(super) struct Log {
    replica: Arc<Replica>,
    shard: ShardId,
    me: MemberId,
    vote: Arc<Mutex<Option<Vote>>>,
}

fn vote_note(shard: ShardId) -> String {
    format!("vote-{}", shard.0)
}

fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(start) => *start,
        Bound::Excluded(before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    match range.end_bound() {
        Bound::Included(last) => start..last.saturating_add(1),
        Bound::Excluded(end) => start..*end,
        Bound::Unbounded => start..u64::MAX,
    }
}

impl Log {
    pub(super) fn open(replica: Arc<Replica>, shard: ShardId, me: MemberId) -> io::Result<Self> {
        let stored = replica.note(&vote_note(shard)).map(|bytes| wire::from_bytes(&bytes));
        let vote = stored.transpose().map_err(io::Error::other)?.map(messages::Vote::into);
        let log = Self { replica, shard, me, vote: Arc::default() };
        log.stand_by(vote);
        Ok(log)
    }

    fn stand_by(&self, vote: Option<Vote>) {
        let (term, backs) = vote.map(|it| (it.leader_id.term, it.leader_id.voted_for)).unzip();
        let is_won = vote.is_some_and(|it| it.committed);
        // The simulator checks that no crash takes one back.
        tracing::trace!(shard = self.shard.0, member = %self.me, term, is_won, ?backs, "voted");
        *self.vote.lock() = vote;
    }

    /// State that was founded or copied may be of a term that this node has not heard of. It then
    /// spends its vote in that term, which has had its leader.
    pub(super) async fn caught_up_with_state(mut self) -> io::Result<Self> {
        let applied = self.replica.store().shards()[self.shard].applied().map(|it| it.term);
        let voted = self.vote.lock().map(|vote| vote.leader_id.term);
        if let Some(term) = applied.filter(|_| voted < applied) {
            self.save_vote(&Vote::new(term, self.me)).await?;
        }
        Ok(self)
    }

    async fn read(&self, indexes: Range<u64>, max_bytes: u64) -> io::Result<Vec<Entry>> {
        // A store that has stopped takes no more entries, though Raft may count them as written.
        self.replica.store().check_running().map_err(io::Error::other)?;
        let entries = self.replica.read(self.shard, indexes, max_bytes).await;
        entries.map_err(io::Error::other)?.into_iter().map(raft_entry).collect()
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read(half_open(range), u64::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start..end, STEP_BYTES).await
    }

    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let step = |(log, rest): (Self, Range<u64>)| async move {
            let entries = log.read(rest.clone(), STEP_BYTES).await?;
            let next = entries.last().map(|last| (log, last.log_id.index + 1..rest.end));
            io::Result::Ok(next.map(|next| (stream::iter(entries.into_iter().map(Ok)), next)))
        };
        Box::pin(stream::try_unfold((self.clone(), half_open(range)), step).try_flatten())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(*self.vote.lock())
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let (purged, last) = self.replica.log_bounds(self.shard);
        Ok(LogState { last_purged_log_id: purged.map(raft_id), last_log_id: last.map(raft_id) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let stored = messages::Vote::from(vote);
        let saved = self.replica.set_note(&vote_note(self.shard), wire::to_bytes(&stored)).await;
        saved.map(|()| self.stand_by(Some(*vote))).map_err(io::Error::other)
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let then = |outcome: Result<_, _>| flushed.io_completed(outcome.map_err(io::Error::other));
        self.replica.append(self.shard, entries.into_iter().map(stored_entry), then);
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.replica.truncate(self.shard, last.next_index());
        Ok(())
    }

    async fn purge(&mut self, through: LogId) -> io::Result<()> {
        self.replica.purge(self.shard, stored_id(&through));
        Ok(())
    }
}
