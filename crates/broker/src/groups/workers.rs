//! What a worker does with its receipt: ack it, release it, or extend it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use lowwater_access::Right;
use lowwater_partition::Watchers;
use lowwater_state::{Fence, OffsetCommit};
use lowwater_store::{Store, Urgency};
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::Groups;
use super::leases::{Lease, Leases, Part, Receipt};
use crate::atomic::WorkByShard;
use crate::{Error, GroupError};

const LONGEST_LEASE: Duration = Duration::from_secs(24 * 60 * 60);

/// The workers that poll one group.
pub(crate) struct Workers {
    pub(super) group: Arc<str>,
    leases: Mutex<Leases>,
    /// Polls take turns to choose and read, so that two never read the same partition.
    pub(super) turn: tokio::sync::Mutex<()>,
    /// Woken when a partition may have come free.
    pub(super) watchers: Watchers,
    pub(super) polls_under_way: AtomicUsize,
}

impl Workers {
    pub(super) fn new(group: &str) -> Self {
        let (leases, turn, watchers, polls_under_way) = Default::default();
        Self { group: group.into(), leases, turn, watchers, polls_under_way }
    }
}

pub(super) fn check_lease_duration(duration: Duration) -> Result<(), Error> {
    if duration.is_zero() || duration > LONGEST_LEASE {
        return Err(Error::InvalidRequest("lease must be from 1ms to 24h; try 30s".into()));
    }
    Ok(())
}

/// Adds the commits that move a group over `parts`, each only if its position is as the poll found it.
pub(super) fn add_fenced_commits(
    work: &mut WorkByShard,
    group: &Arc<str>,
    parts: &[Part],
    receipt: Option<Receipt>,
) {
    for part in parts {
        let fence = Some(Fence { revision: part.revision, receipt: receipt.map(|it| it.0) });
        let commit = OffsetCommit {
            fence,
            ..OffsetCommit::new(group.clone(), part.partition, part.next_offset)
        };
        work.entry(part.shard).or_default().commits.push(commit);
    }
}

/// Keeps a lease from ending while its ack is on the way to the disk.
pub(crate) struct AckUnderWay {
    store: Arc<Store>,
    workers: Arc<Workers>,
    receipt: Receipt,
    parts: Vec<Part>,
}

impl AckUnderWay {
    pub(crate) fn add_commits(&self, work: &mut WorkByShard) {
        add_fenced_commits(work, &self.workers.group, &self.parts, Some(self.receipt));
    }
}

impl Drop for AckUnderWay {
    fn drop(&mut self) {
        let (mut leases, shards) = (self.workers.leases.lock(), self.store.shards());
        leases.live.entry(self.receipt).and_modify(|lease| lease.acks_under_way -= 1);
        let position =
            |part: &Part| shards[part.shard].offsets().get(&self.workers.group, part.partition);
        if self.parts.iter().filter_map(position).any(|it| it.receipt == Some(self.receipt.0)) {
            leases.note_ack(self.receipt);
        }
        self.workers.watchers.wake();
    }
}

impl Groups {
    /// Makes way for members, unless a poll is under way or a lease is in force. Says whether it did.
    pub(crate) fn dismiss_idle_workers(&self, group: &str) -> bool {
        let workers = self.registry.workers(group);
        // A lease is only granted during a poll.
        workers.is_none_or(|it| {
            it.polls_under_way.load(SeqCst) == 0
                && self.leases(&it).end_if_all_ran_out(Instant::now())
        })
    }

    /// Tells of new partitions. A poll does not watch leased ones, so it may hear in no other way.
    pub(crate) fn wake_all_workers(&self) {
        self.registry.with_workers().iter().for_each(|group| self.registry.wake_workers(group));
    }

    /// Drops what is kept in memory of groups that no longer exist.
    pub(crate) fn forget_deleted(&self) {
        self.let_spent_groups_lapse();
        for group in
            self.registry.with_workers().iter().filter(|it| self.unrestricted().get(it).is_err())
        {
            self.registry.wake_workers(group);
            self.registry.remove_workers(group);
        }
    }

    /// The group's leases, without those that have ended.
    pub(super) fn leases<'a>(&self, workers: &'a Workers) -> MutexGuard<'a, Leases> {
        let (mut leases, shards) = (workers.leases.lock(), self.store.shards());
        if leases.sweep(|part| part.is_current(&shards, &workers.group)) {
            workers.watchers.wake();
        }
        leases
    }

    fn workers_with_leases(&self, group: &str) -> Result<Arc<Workers>, Error> {
        self.user.authorize_group(Right::Read, group)?;
        self.registry.workers(group).ok_or(Error::Group(GroupError::LeaseLost))
    }

    /// A receipt is no proof of a right: it may have come from another user.
    fn authorize_lease(&self, lease: &Lease) -> Result<(), Error> {
        self.user
            .authorize_unnamed(lease.parts.iter().map(|part| self.cache.name_of(part.partition)))
    }

    /// Commits the records of a poll. Repeating an ack that succeeded is harmless.
    pub(crate) async fn ack(&self, group: &str, receipt: Receipt) -> Result<(), Error> {
        let commit = async {
            let (ack, mut work) = (self.begin_ack(group, receipt, u32::MAX)?, WorkByShard::new());
            ack.add_commits(&mut work);
            let outcome =
                self.atomic.all_or_none_with(work, Urgency::Sync, None, Some(ack)).await?;
            outcome.map(drop).map_err(|_| Error::Group(GroupError::LeaseLost))
        };
        match commit.await {
            Err(Error::Group(GroupError::LeaseLost)) if self.was_acked(group, receipt) => Ok(()),
            acked => acked,
        }
    }

    fn begin_ack(
        &self,
        group: &str,
        receipt: Receipt,
        max_others: u32,
    ) -> Result<AckUnderWay, Error> {
        let workers = self.workers_with_leases(group)?;
        let mut leases = self.leases(&workers);
        let lease = leases.live.get_mut(&receipt).filter(|it| it.acks_under_way <= max_others);
        let lease = lease.ok_or(Error::Group(GroupError::LeaseLost))?;
        self.authorize_lease(lease)?;
        lease.acks_under_way += 1;
        Ok(AckUnderWay {
            store: self.store.clone(),
            workers: workers.clone(),
            receipt,
            parts: lease.parts.clone(),
        })
    }

    /// Begins an ack that other work depends on, so that no two can use one receipt.
    pub(crate) fn begin_sole_ack(
        &self,
        group: &str,
        receipt: Receipt,
    ) -> Result<AckUnderWay, Error> {
        self.begin_ack(group, receipt, 0)
    }

    fn was_acked(&self, group: &str, receipt: Receipt) -> bool {
        let is_remembered =
            self.workers_with_leases(group).is_ok_and(|it| it.leases.lock().was_acked(receipt));
        let shards = self.store.shards();
        let mut positions = shards.iter().flat_map(|(_, shard)| shard.offsets().of_group(group));
        is_remembered || positions.any(|(_, position)| position.receipt == Some(receipt.0))
    }

    /// Gives the records of a poll back, to be delivered again at once.
    pub fn release(&self, group: &str, receipt: Receipt) -> Result<(), Error> {
        self.change_lease(group, receipt, |lease| lease.is_released = true)
    }

    /// Renews a lease from now, by default for as long as it was first given. Returns that time.
    pub fn extend(
        &self,
        group: &str,
        receipt: Receipt,
        lease: Option<Duration>,
    ) -> Result<Duration, Error> {
        lease.map_or(Ok(()), check_lease_duration)?;
        self.change_lease(group, receipt, |granted| {
            let time = lease.unwrap_or(granted.duration);
            granted.expires_at = Instant::now() + time;
            time
        })
    }

    fn change_lease<T>(
        &self,
        group: &str,
        receipt: Receipt,
        change: impl FnOnce(&mut Lease) -> T,
    ) -> Result<T, Error> {
        let workers = self.workers_with_leases(group)?;
        let mut leases = self.leases(&workers);
        let lease = leases.live.get_mut(&receipt).ok_or(Error::Group(GroupError::LeaseLost))?;
        self.authorize_lease(lease)?;
        let changed = change(lease);
        workers.watchers.wake();
        Ok(changed)
    }
}
