//! Group commit: the one task that writes the journal and applies commands.
//!
//! Whatever queued up during one sync shares the next, so no command waits for a timer, and the
//! groups grow by themselves as the load does.
//!
//! A small group on a quick disk is committed right on the async thread, since handing it to another
//! thread and back would cost as much as its sync. All else goes to a blocking thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lowwater_journal::{EntryId, Group, Journal, Lsn};
use lowwater_record::Timestamp;
use tokio::task::yield_now;
use tokio::time::{Instant, timeout_at};

use crate::backup::Release;
use crate::queue::{Job, Submission};
use crate::replica::Witness;
use crate::shared::Shared;
use crate::watchdog::Watchdog;
use crate::{StoreError, Threads, Urgency};

/// After this long without a command, a closing mark vouches for the last group.
const IDLE_AFTER: Duration = Duration::from_millis(50);
/// A group is committed in place only if it is this small, and the last one took no longer.
const IN_PLACE_BYTES: u64 = 64 << 10;
const IN_PLACE_TIME: Duration = Duration::from_millis(1);

pub(crate) struct Committer {
    shared: Arc<Shared>,
    pub(crate) journal: Journal,
    pub(crate) release: Release,
    /// Only a node of a cluster keeps it.
    pub(crate) witness: Witness,
    /// The id of each shard's last entry, under the term that its next one will have.
    last_entries: Vec<EntryId>,
    jobs: Vec<Job>,
    /// Whether the last jobs were done within [`IN_PLACE_TIME`].
    was_quick: bool,
    /// A bit for each recent group, set if it was shared by several proposers.
    shared_groups: u8,
    waiting: Vec<Submission>,
    pub(crate) group: Group,
    group_ids: Vec<EntryId>,
    /// What `durability=interval` has been promised since the last sync.
    sync_by: Option<Instant>,
    unsynced_records: u64,
    owes_closing_mark: bool,
    /// No record in any journal file is older. `None` if they hold none.
    pub(crate) oldest_record_at: Option<Timestamp>,
}

impl Committer {
    pub(crate) fn new(
        shared: Arc<Shared>,
        journal: Journal,
        checkpointed: Lsn,
        is_new_term: bool,
    ) -> Self {
        let last_entries = (shared.shards.read().iter())
            .map(|(id, shard)| EntryId {
                shard: id.0,
                term: shard.term + u64::from(is_new_term),
                index: shard.applied_index,
            })
            .collect();
        Self {
            shared,
            journal,
            release: Release { checkpointed, overdue: None },
            witness: Witness::default(),
            last_entries,
            jobs: Vec::new(),
            was_quick: false,
            shared_groups: 0,
            waiting: Vec::new(),
            group: Group::new(),
            group_ids: Vec::new(),
            sync_by: None,
            unsynced_records: 0,
            owes_closing_mark: false,
            oldest_record_at: Some(Timestamp(0)),
        }
    }

    /// Serves the queue until it is closed, and then closes the journal.
    pub(crate) async fn run(mut self: Box<Self>) -> Result<(), StoreError> {
        let environment = self.shared.environment.clone();
        let watchdog =
            matches!(environment.threads, Threads::Dedicated).then(Watchdog::start).flatten();
        while self.shared.queue.take(&mut self.jobs) {
            if self.jobs.is_empty() && !self.is_sync_due() {
                if self.rest().await {
                    self = environment.blocking(|| self.mark_idle()).await;
                }
            } else if matches!(environment.threads, Threads::Inline) {
                self.serve();
            } else if let Some(watchdog) = &watchdog
                && self.is_small()
                && self.is_disk_ready()
            {
                watchdog.over(|| self.serve());
            } else {
                self = environment.blocking(|| self.serve_while_heavy()).await;
                continue;
            }
            // Replies go out, and requests that have already arrived join the next group.
            if self.shared_groups != 0 {
                yield_now().await;
            }
        }
        self.shared.check_not_failed()?;
        let close = move || {
            let view = self.journal.view()?;
            self.shared.holds.lock().closed = Some(view);
            self.journal.close()
        };
        Ok(environment.blocking(close).await?)
    }

    fn is_sync_due(&self) -> bool {
        self.sync_by.is_some_and(|deadline| deadline <= Instant::now())
    }

    /// Whether the next sync should be quick. It would also wait for whatever is left unsynced.
    fn is_disk_ready(&self) -> bool {
        self.was_quick && self.is_synced()
    }

    pub(crate) fn is_synced(&self) -> bool {
        self.journal.durable_lsn() == self.journal.next_lsn()
    }

    fn is_small(&self) -> bool {
        let add = |sum: u64, job: &Job| match job {
            Job::Commit(submission) => Some(sum + submission.bytes),
            Job::Control { group_bytes, .. } => Some(sum + (*group_bytes)?),
        };
        self.jobs.iter().try_fold(0, add).is_some_and(|bytes| bytes <= IN_PLACE_BYTES)
    }

    fn serve_while_heavy(mut self: Box<Self>) -> Box<Self> {
        loop {
            let is_small = self.is_small();
            self.serve();
            let may_move_back = is_small && self.is_disk_ready();
            if may_move_back || !self.shared.queue.take(&mut self.jobs) || self.jobs.is_empty() {
                return self;
            }
        }
    }

    /// Does the jobs that were taken, in order. Blocks on the disk.
    fn serve(&mut self) {
        let (started, mut jobs) = (Instant::now(), std::mem::take(&mut self.jobs));
        self.shared_groups = self.shared_groups << 1 | u8::from(jobs.len() > 1);
        for job in jobs.drain(..) {
            match job {
                Job::Commit(submission) => self.waiting.push(submission),
                Job::Control { step, .. } => {
                    self.commit();
                    step(self);
                }
            }
        }
        self.commit();
        if self.is_sync_due() {
            // A failure has stopped the store, and there is no one else to tell.
            _ = self.sync();
        }
        (self.jobs, self.was_quick) = (jobs, started.elapsed() <= IN_PLACE_TIME);
    }

    /// Waits for a job or a deadline, and says whether a closing mark is due. With nothing owed,
    /// no timer is set.
    async fn rest(&mut self) -> bool {
        let mark_at =
            (self.owes_closing_mark && self.is_synced()).then(|| Instant::now() + IDLE_AFTER);
        let arrival = self.shared.queue.arrival.notified();
        let Some(deadline) = mark_at.or(self.sync_by) else {
            arrival.await;
            return false;
        };
        timeout_at(deadline, arrival).await.is_err() && mark_at.is_some()
    }

    fn mark_idle(mut self: Box<Self>) -> Box<Self> {
        self.owes_closing_mark = false;
        if let Err(error) = self.journal.mark_idle() {
            self.shared.note_error(error.into());
        }
        self
    }

    pub(crate) fn sync(&mut self) -> Result<(), StoreError> {
        (self.sync_by, self.unsynced_records) = (None, 0);
        self.shared.check_not_failed()?;
        if !self.is_synced() {
            let started = Instant::now();
            self.journal.sync().map_err(|error| self.shared.note_error(error.into()))?;
            self.shared.meters.sync_seconds.observe(started.elapsed().as_secs_f64());
        }
        Ok(())
    }

    fn commit(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        let queued_bytes = self.waiting.iter().map(|submission| submission.bytes).sum();
        self.refuse_records_without_space(queued_bytes);
        match self.write() {
            Ok(()) => self.apply(),
            Err(error) => {
                self.waiting.drain(..).for_each(|it| _ = it.reply.send(Err(error.clone())));
            }
        }
        self.shared.load.queued_bytes.fetch_sub(queued_bytes, Relaxed);
        self.shared.load.relief.notify_waiters();
        self.shared.wake_background();
    }

    fn refuse_records_without_space(&mut self, queued_bytes: u64) {
        let room = self.journal.room_bytes();
        let has_records = self.waiting.iter().any(|submission| submission.brings_records);
        if !has_records || self.shared.check_space(queued_bytes, room).is_ok() {
            return;
        }
        // One request that is too large for the disk must not take the others with it.
        let mut accepted_bytes = 0;
        for submission in std::mem::take(&mut self.waiting) {
            match self.shared.check_space(accepted_bytes + submission.bytes, room) {
                Err(error) if submission.brings_records => _ = submission.reply.send(Err(error)),
                _ => {
                    accepted_bytes += submission.bytes;
                    self.waiting.push(submission);
                }
            }
        }
    }

    /// Journals the waiting commands, and syncs if any of them needs it.
    fn write(&mut self) -> Result<(), StoreError> {
        self.shared.check_not_failed()?;
        self.group.clear();
        self.group_ids.clear();
        let mut must_sync = false;
        for (proposal, payload) in self.waiting.iter_mut().flat_map(|it| &mut it.proposals) {
            let id = &mut self.last_entries[usize::from(proposal.shard.0)];
            id.index += 1;
            std::mem::take(payload).add_to(&mut self.group, *id);
            self.group_ids.push(*id);
            match proposal.urgency {
                Urgency::Sync => must_sync = true,
                Urgency::Soon { within, max_records, records } => {
                    self.unsynced_records += records;
                    must_sync |= max_records.is_some_and(|max| self.unsynced_records >= max);
                    must_sync |= within.is_some_and(|within| within.is_zero());
                    let deadline = within.and_then(|within| Instant::now().checked_add(within));
                    self.sync_by = self.sync_by.into_iter().chain(deadline).min();
                }
                Urgency::Lazy => {}
            }
        }
        if self.group.is_empty() {
            return Ok(());
        }
        let records = self.waiting.iter().find(|submission| submission.brings_records);
        self.oldest_record_at = self.oldest_record_at.or(records.map(|it| it.stamp.at()));
        if let Err(error) = self.append_group() {
            self.group_ids
                .iter()
                .for_each(|id| self.last_entries[usize::from(id.shard)].index -= 1);
            return Err(error);
        }
        self.shared.meters.group_commands.observe(self.group_ids.len() as f64);
        if must_sync { self.sync() } else { Ok(()) }
    }

    /// Hands the group to the kernel, and clears it.
    pub(crate) fn append_group(&mut self) -> Result<(), StoreError> {
        let group = &mut self.group;
        let bytes = group.bytes();
        let appended = match self.journal.append(group) {
            Err(error) if error.is_disk_full() && self.shared.drop_ballast() => {
                self.journal.append(group)
            }
            appended => appended,
        };
        // Apply numbers each batch in place, which it can do only as its sole owner.
        group.clear();
        appended.map_err(|error| self.shared.note_error(error.into()))?;
        self.owes_closing_mark = true;
        self.shared.note_journalled(bytes);
        Ok(())
    }

    fn apply(&mut self) {
        let mut proposals = self.waiting.iter().flat_map(|it| &it.proposals);
        assert!(
            self.is_synced() || !proposals.any(|(it, _)| matches!(it.urgency, Urgency::Sync)),
            "nothing is readable before it is as durable as its topic asks"
        );
        let mut ids = self.group_ids.iter();
        let mut shards = self.shared.shards.write();
        let mut replies = Vec::with_capacity(self.waiting.len());
        for Submission { stamp, proposals, reply, .. } in self.waiting.drain(..) {
            let outcomes = proposals.into_iter().zip(&mut ids).map(|((proposal, _), id)| {
                shards.apply(*id, stamp, proposal.command, &self.shared.partitions)
            });
            replies.push((reply, outcomes.collect()));
        }
        // A thread that a reply wakes may take this core, and would then wait for the lock.
        drop(shards);
        // A proposer may have stopped waiting. Its command stands all the same.
        replies.into_iter().for_each(|(reply, outcomes)| _ = reply.send(Ok(outcomes)));
    }
}
