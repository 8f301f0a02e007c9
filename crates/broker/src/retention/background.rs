//! The two tasks that keep topics within their settings.
//!
//! They are apart so that a long compaction never delays a deadline or a cap.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lowwater_partition::{Partition, PartitionId};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::Retention;
use super::compact::Eagerness;
use crate::{Error, TopicError};

/// Each enforcement of a cap takes a checkpoint, so they may not follow too closely.
const PAUSE_AFTER_CAP: Duration = Duration::from_millis(100);
/// A damaged segment stays damaged, and finding it again means reading all before it.
const RETRY_COMPACTION_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Cleaner {
    /// One compaction at a time, so that its memory cap is the broker's.
    pub(super) compaction_turn: tokio::sync::Mutex<()>,
    /// A hard cap has cut inside a segment, and waits for it to be rewritten.
    pub(super) erasure_due: Notify,
    faults: Mutex<BTreeMap<PartitionId, (Instant, Arc<str>)>>,
}

impl Cleaner {
    pub(super) fn fault(&self, partition: PartitionId) -> Option<Arc<str>> {
        self.faults.lock().get(&partition).map(|(_, fault)| fault.clone())
    }

    pub(super) fn has_just_failed(&self, partition: PartitionId) -> bool {
        self.faults
            .lock()
            .get(&partition)
            .is_some_and(|(at, _)| at.elapsed() < RETRY_COMPACTION_AFTER)
    }

    pub(super) fn note_outcome(&self, partition: &Partition, outcome: &Result<(), Error>) {
        match outcome {
            Ok(())
            | Err(
                Error::Stopped(_)
                | Error::Unavailable(_)
                | Error::Topic(TopicError::NotFound { .. }),
            ) => {
                self.faults.lock().remove(&partition.id());
            }
            Err(error) => {
                let fault = (Instant::now(), error.to_string().into());
                if self.faults.lock().insert(partition.id(), fault).is_none() {
                    let (topic, partition) = (&**partition.topic_name(), partition.id().index);
                    tracing::error!(topic, partition, %error, "cannot compact this partition");
                }
            }
        }
    }

    /// Returns once no compaction is under way.
    pub(crate) async fn await_compaction(&self) {
        drop(self.compaction_turn.lock().await);
    }
}

/// `current` gives the service with which this node coordinates, or else its `own`.
pub(crate) async fn keep_enforcing(own: Retention, current: impl Fn() -> Retention) {
    let interval = own.settings.retention_check_interval;
    let mut next_check = std::pin::pin!(sleep(interval));
    let mut is_failing = false;
    loop {
        let over_cap = tokio::select! {
            biased;
            () = own.stop.raised() => return,
            () = &mut next_check => None,
            partitions = own.store.partitions().passed_cap() => Some(partitions),
        };
        if over_cap.is_none() {
            next_check.set(sleep(interval));
        }
        let is_chosen = |id| over_cap.as_ref().is_none_or(|partitions| partitions.contains(&id));
        let (this, topics) = (current(), own.cache.all());
        let timed = if over_cap.is_none() { this.keep_time().await } else { Ok(()) };
        match this.enforce(&topics, is_chosen).await.and(timed) {
            Ok(()) => is_failing = false,
            Err(Error::Stopped(_)) => return,
            Err(Error::Unavailable(_)) => {}
            Err(_) if is_failing => {}
            Err(error) => {
                is_failing = true;
                tracing::error!(%error, "retention failed, and is tried again at each check");
            }
        }
        if over_cap.is_some() {
            sleep(PAUSE_AFTER_CAP).await;
        }
    }
}

/// As [`keep_enforcing`], for compaction.
pub(crate) async fn keep_compacting(own: Retention, current: impl Fn() -> Retention) {
    let interval = own.settings.retention_check_interval;
    let mut next_check = std::pin::pin!(sleep(interval));
    while own.store.check_running().is_ok() {
        let eagerness = tokio::select! {
            biased;
            () = own.stop.raised() => return,
            () = &mut next_check => Eagerness::WhenDue,
            () = own.cleaner.erasure_due.notified() => Eagerness::ForCaps,
        };
        own.cleaner.faults.lock().retain(|id, _| own.store.partitions().get(*id).is_some());
        for topic in own.cache.all() {
            // A failure has been logged, and shows in the partition's explanation.
            _ = current().compact(&topic, eagerness).await;
        }
        if eagerness == Eagerness::WhenDue {
            next_check.set(sleep(interval));
        }
    }
}
