//! Group commit: the one task that writes the journal.
//!
//! Each commit group takes three steps. *Sequence* gives its entries their places. *Write* hands them to the
//! kernel with one call, and syncs if any asks. *Publish* makes them known: a lone broker's are
//! applied and answered, and Raft is told that its own are durable.
//!
//! Whatever queued up during one sync shares the next, so no command waits for a timer, and the
//! groups grow by themselves as the load does.
//!
//! A small one on a quick disk is committed right on the async thread, since handing it to another
//! thread and back would cost as much as its sync. All else goes to a blocking thread.

use std::sync::Arc;
use std::time::Duration;

use lowwater_journal::{CommitGroup, Journal, Location, Lsn};
use lowwater_record::Timestamp;
use tokio::task::yield_now;
use tokio::time::{Instant, timeout_at};

use crate::admission::Claim;
use crate::backup::Release;
use crate::local::Sequencer;
use crate::queue::{Job, Submission};
use crate::shared::Shared;
use crate::watchdog::Watchdog;
use crate::{Entries, StoreError, Threads, Urgency};

/// After this long without a command, a closing mark vouches for the last commit.
const IDLE_AFTER: Duration = Duration::from_millis(50);
/// A commit is made in place only if it is this small, and the last one took no longer.
const IN_PLACE_BYTES: u64 = 64 << 10;
const IN_PLACE_TIME: Duration = Duration::from_millis(1);
const RETRY_AFTER: Duration = Duration::from_millis(250);

pub(crate) struct Committer {
    shared: Arc<Shared>,
    pub(crate) journal: Journal,
    pub(crate) release: Release,
    sequencer: Sequencer,
    jobs: Vec<Job>,
    /// Whether the last jobs were done within [`IN_PLACE_TIME`].
    was_quick: bool,
    /// A bit for each recent commit, set if it was shared by several proposers.
    shared_groups: u8,
    submissions: Vec<Submission>,
    appends: Vec<Entries>,
    /// Counts `appends` against the memory until they are written.
    claims: Vec<Claim>,
    /// When `appends` are tried again, if they could not be written.
    retry_at: Option<Instant>,
    group: CommitGroup,
    /// What `durability=interval` has been promised since the last sync.
    sync_by: Option<Instant>,
    unsynced_records: u64,
    owes_closing_mark: bool,
    /// No record in any journal file is older. `None` if they have none.
    pub(crate) oldest_record_at: Option<Timestamp>,
}

fn is_due(deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| deadline <= Instant::now())
}

impl Committer {
    pub(crate) fn new(
        shared: Arc<Shared>,
        journal: Journal,
        checkpointed: Lsn,
        is_new_term: bool,
    ) -> Self {
        let sequencer = Sequencer::new(&shared.shards.read(), is_new_term);
        Self {
            shared,
            journal,
            release: Release { checkpointed, overdue: None },
            sequencer,
            jobs: Vec::new(),
            was_quick: false,
            shared_groups: 0,
            submissions: Vec::new(),
            appends: Vec::new(),
            claims: Vec::new(),
            retry_at: None,
            group: CommitGroup::new(),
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
            if self.jobs.is_empty() && !is_due(self.deadline()) {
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
            // Replies go out, and requests that have already arrived join the next commit.
            if self.shared_groups != 0 {
                yield_now().await;
            }
        }
        self.shared.check_not_failed()?;
        let close = move || {
            let view = self.journal.view()?;
            self.shared.journal_pins.lock().closed = Some(view);
            self.journal.close()
        };
        Ok(environment.blocking(close).await?)
    }

    /// When there is something to do, although no job comes.
    fn deadline(&self) -> Option<Instant> {
        self.sync_by.into_iter().chain(self.retry_at).min()
    }

    /// Whether the next sync should be quick. It would also wait for whatever is left unsynced.
    fn is_disk_ready(&self) -> bool {
        self.was_quick && self.is_synced()
    }

    fn is_synced(&self) -> bool {
        self.journal.durable_lsn() == self.journal.next_lsn()
    }

    fn is_small(&self) -> bool {
        let add = |sum: u64, job: &Job| match job {
            Job::Commit(submission) => Some(sum + submission.bytes),
            Job::Append(entries, _) => Some(sum + entries.bytes() as u64),
            Job::Control(_) => None,
        };
        let bytes = self.jobs.iter().try_fold(0, add);
        self.retry_at.is_none() && bytes.is_some_and(|bytes| bytes <= IN_PLACE_BYTES)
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
                Job::Commit(submission) => self.submissions.push(submission),
                Job::Append(entries, claim) => {
                    self.appends.push(entries);
                    self.claims.push(claim);
                }
                Job::Control(step) => {
                    self.commit();
                    step(self);
                }
            }
        }
        self.commit();
        if is_due(self.sync_by) {
            // A failure has stopped the store, and there is no one else to tell.
            _ = self.sync();
        }
        (self.jobs, self.was_quick) = (jobs, started.elapsed() <= IN_PLACE_TIME);
    }

    /// Waits for a job or a deadline, and says whether a closing mark is due. With nothing owed,
    /// no timer is set.
    async fn rest(&mut self) -> bool {
        let is_idle = self.is_synced() && self.retry_at.is_none();
        let mark_at = (self.owes_closing_mark && is_idle).then(|| Instant::now() + IDLE_AFTER);
        let arrival = self.shared.queue.arrival.notified();
        let Some(deadline) = mark_at.or(self.deadline()) else {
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
        self.refuse_records_without_space();
        let has_appends =
            !self.appends.is_empty() && (self.retry_at.is_none() || is_due(self.retry_at));
        if self.submissions.is_empty() && !has_appends {
            return;
        }
        let (lsn, must_sync) = (self.journal.next_lsn(), self.sequence());
        match self.write(must_sync) {
            Ok(location) => self.publish(must_sync, lsn, location),
            Err(error) => self.undo(error),
        }
        self.shared.load.relief.notify_waiters();
        self.shared.wake_background();
    }

    fn refuse_records_without_space(&mut self) {
        let (room, bytes) = (self.journal.room_bytes(), self.submissions.iter().map(|it| it.bytes));
        let has_records = self.submissions.iter().any(|submission| submission.brings_records);
        if !has_records || self.shared.check_space(bytes.sum(), room).is_ok() {
            return;
        }
        // One request that is too large for the disk must not take the others with it.
        let mut accepted_bytes = 0;
        for submission in std::mem::take(&mut self.submissions) {
            match self.shared.check_space(accepted_bytes + submission.bytes, room) {
                Err(error) if submission.brings_records => refuse(submission, &error),
                _ => {
                    accepted_bytes += submission.bytes;
                    self.submissions.push(submission);
                }
            }
        }
    }

    /// Puts all that waits in the commit group, and says whether that must be synced.
    fn sequence(&mut self) -> bool {
        self.sequencer.sequence(&mut self.submissions, &mut self.group);
        for (id, payload) in self.appends.iter().flat_map(|it| &it.entries) {
            self.group.push(*id, payload.clone());
        }
        let has_records = self.submissions.iter().any(|it| it.brings_records)
            || self.appends.iter().any(|it| it.has_records);
        if has_records && self.oldest_record_at.is_none() {
            self.oldest_record_at = Some(self.shared.now().at);
        }
        // A deferred append gets its offsets from the entry that lets it go, so that must last too.
        let mut must_sync = !self.appends.is_empty() || self.sequencer.has_deferred();
        for submission in &self.submissions {
            match submission.urgency {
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
        must_sync
    }

    /// Writes the commit group, and clears it. Says where it lies if it has `appends`, which are read again.
    fn write(&mut self, must_sync: bool) -> Result<Option<Location>, StoreError> {
        self.shared.check_not_failed()?;
        let group = &mut self.group;
        let appended = match self.journal.append(group) {
            Err(error) if error.is_disk_full() && self.shared.drop_ballast() => {
                self.journal.append(group)
            }
            appended => appended,
        };
        appended.map_err(|error| self.shared.note_error(error.into()))?;
        let location = (!self.appends.is_empty()).then(|| self.journal.locate(group));
        if !group.is_empty() {
            self.owes_closing_mark = true;
            self.shared.note_journalled(group.bytes());
            self.shared.meters.group_commands.observe(self.command_count() as f64);
        }
        self.group.clear();
        if must_sync {
            self.sync()?;
        }
        if self.appends.iter().any(|it| it.needs_mark) {
            self.journal.vouch().map_err(|error| self.shared.note_error(error.into()))?;
        }
        Ok(location)
    }

    /// An entry of a Raft log counts as one.
    fn command_count(&self) -> usize {
        let parts = self.submissions.iter().flat_map(|it| &it.parts);
        let entries = self.appends.iter().map(|it| it.entries.len());
        parts.map(|it| it.commands.len()).chain(entries).sum()
    }

    fn publish(&mut self, must_sync: bool, lsn: Lsn, location: Option<Location>) {
        assert!(
            self.is_synced() || !must_sync,
            "nothing is readable, or counts towards a majority, before it is as durable as it asks"
        );
        if !self.submissions.is_empty() {
            self.sequencer.publish(&mut self.submissions, &self.shared);
        }
        if let Some(location) = location {
            self.shared.logs.note_durable(&self.appends, lsn, location);
            self.end_appends(Ok(()));
        }
    }

    fn undo(&mut self, error: StoreError) {
        self.group.clear();
        self.sequencer.undo();
        self.submissions.drain(..).for_each(|submission| refuse(submission, &error));
        if matches!(error, StoreError::DiskFull | StoreError::Io(_)) && !self.appends.is_empty() {
            if self.retry_at.replace(Instant::now() + RETRY_AFTER).is_none() {
                tracing::error!(%error, "cannot write to the journal, and tries again");
            }
        } else {
            self.end_appends(Err(error));
        }
    }

    fn end_appends(&mut self, outcome: Result<(), StoreError>) {
        self.retry_at = None;
        self.claims.clear();
        self.appends.drain(..).for_each(|mut entries| entries.finish(outcome.clone()));
    }
}

fn refuse(submission: Submission, error: &StoreError) {
    submission.parts.into_iter().for_each(|part| part.reply.send(Err(error.clone())));
}
