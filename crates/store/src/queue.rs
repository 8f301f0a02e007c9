//! The queue between those who propose commands and the committer.

use std::time::Duration;

use lowwater_retention::{Durability, TopicConfig};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::committer::Committer;
use crate::payload::Payload;
use crate::{Command, Outcome, ShardId, Stamp, StoreError};

/// How durable a command must be before it is applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// On disk.
    Sync,
    /// With the kernel. A sync follows in time, or at once if too many records are unsynced.
    Soon { within: Option<Duration>, max_records: Option<u64>, records: u64 },
    /// With the kernel.
    Lazy,
}

impl Urgency {
    /// What a topic asks for an append of this many records.
    pub fn of_append(config: &TopicConfig, records: u64) -> Self {
        match config.durability {
            Durability::Fsync => Self::Sync,
            Durability::Interval => Self::Soon {
                within: config.flush_interval,
                max_records: config.flush_messages,
                records,
            },
            Durability::Os => Self::Lazy,
        }
    }
}

/// A command on its way to a shard.
#[derive(Debug)]
pub struct Proposal {
    pub shard: ShardId,
    pub command: Command,
    pub urgency: Urgency,
}

impl Proposal {
    /// A command that is on disk before it is applied.
    pub fn new(shard: ShardId, command: Command) -> Self {
        Self { shard, command, urgency: Urgency::Sync }
    }
}

/// Proposals that are journalled in one group and applied with nothing between them.
pub(crate) struct Submission {
    pub(crate) stamp: Stamp,
    pub(crate) proposals: Vec<(Proposal, Payload)>,
    pub(crate) bytes: u64,
    pub(crate) brings_records: bool,
    pub(crate) reply: oneshot::Sender<Result<Vec<Outcome>, StoreError>>,
}

pub(crate) enum Job {
    Commit(Submission),
    /// Runs on the committer, when everything queued before it has been applied.
    Control {
        step: Box<dyn FnOnce(&mut Committer) + Send>,
        /// Set if all that it does is to write and sync a group of this size.
        group_bytes: Option<u64>,
    },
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
