//! The queue between those who propose commands and the committer.

use lowwater_state::Sender;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::admission::Claim;
use crate::committer::Committer;
use crate::{Entries, Part, Urgency};

/// A lone broker's parts that are journalled in one group, and applied with nothing between them.
pub(crate) struct Submission {
    pub(crate) sender: Sender,
    pub(crate) parts: Vec<Part>,
    pub(crate) urgency: Urgency,
    pub(crate) bytes: u64,
    pub(crate) brings_records: bool,
}

pub(crate) enum Job {
    /// To be sequenced, written and published.
    Commit(Submission),
    /// Only to be written: a Raft leader has sequenced them, and a majority's word publishes them.
    Append(Entries, Claim),
    /// Runs on the committer, when everything queued before it has been applied.
    Control(Box<dyn FnOnce(&mut Committer) + Send>),
}

#[derive(Default)]
pub(crate) struct Queue {
    inner: Mutex<Inner>,
    pub(crate) arrival: Notify,
}

#[derive(Default)]
struct Inner {
    jobs: Vec<Job>,
    is_closed: bool,
}

impl Queue {
    /// Queues a job. A closed queue drops it, and with it the sender of its reply.
    pub(crate) fn push(&self, job: Job) {
        let mut inner = self.inner.lock();
        if !inner.is_closed {
            inner.jobs.push(job);
            drop(inner);
            self.arrival.notify_one();
        }
    }

    /// Swaps all waiting jobs into the empty `jobs`. False once no more can come.
    pub(crate) fn take(&self, jobs: &mut Vec<Job>) -> bool {
        let mut inner = self.inner.lock();
        std::mem::swap(&mut inner.jobs, jobs);
        !(inner.is_closed && jobs.is_empty())
    }

    pub(crate) fn close(&self) {
        self.inner.lock().is_closed = true;
        self.arrival.notify_one();
    }
}
