//! Which worker has which partitions of one group. Plain data: the time is an argument.
//!
//! Leases live in memory, so a restart ends them. Each names the revisions of the positions that it
//! read from, so any other commit ends it too.
//!
//! A lease that runs out frees its partitions, and ends only when one of them is leased again. Until
//! then nobody else has had its records, so a late ack or extension still counts.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use lowwater_partition::PartitionId;
use lowwater_record::Offset;
use lowwater_state::{ShardId, Shards};
use tokio::time::Instant;

use crate::Error;

/// An ack can be repeated until this many later ones, or for as long as it is a position's last.
const REMEMBERED_ACKS: usize = 1024;

/// Names one lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Receipt(pub(crate) u128);

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for Receipt {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let id = u128::from_str_radix(text, 16).ok().filter(|_| text.len() == 32);
        let fault = "that is not a receipt; pass the one that a poll returned, unchanged";
        id.map(Self).ok_or_else(|| Error::InvalidRequest(fault.into()))
    }
}

/// One partition of a lease.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Part {
    pub(super) shard: ShardId,
    pub(super) partition: PartitionId,
    pub(super) revision: u64,
    /// What an ack commits.
    pub(super) next_offset: Offset,
}

impl Part {
    /// Whether the group stands where it stood when this was read.
    pub(super) fn is_current(&self, shards: &Shards, group: &str) -> bool {
        let position = shards[self.shard].offsets().get(group, self.partition);
        position.is_some_and(|position| position.revision == self.revision)
    }
}

pub(super) struct Lease {
    pub(super) parts: Vec<Part>,
    pub(super) duration: Duration,
    pub(super) expires_at: Instant,
    pub(super) is_released: bool,
    /// Acks that are on their way to the disk. The lease cannot end under them.
    pub(super) acks_under_way: u32,
}

impl Lease {
    /// Whether it keeps other workers from its partitions.
    fn is_in_force(&self, now: Instant) -> bool {
        self.acks_under_way > 0 || now < self.expires_at
    }
}

/// The last time that a partition was handed out.
struct Delivery {
    receipt: Receipt,
    revision: u64,
    attempts: u32,
}

#[derive(Default)]
pub(super) struct Leases {
    pub(super) live: BTreeMap<Receipt, Lease>,
    deliveries: BTreeMap<PartitionId, Delivery>,
    acked: VecDeque<Receipt>,
    /// The next poll starts after this partition.
    pub(super) last_served: Option<PartitionId>,
}

impl Leases {
    /// Ends the leases that were released or overtaken, and says whether there were any.
    pub(super) fn sweep(&mut self, is_current: impl Fn(&Part) -> bool) -> bool {
        let before = self.live.len();
        self.live.retain(|_, lease| {
            lease.acks_under_way > 0 || (!lease.is_released && lease.parts.iter().all(&is_current))
        });
        self.live.len() < before
    }

    pub(super) fn is_leased(&self, partition: PartitionId, now: Instant) -> bool {
        let lease = self.deliveries.get(&partition).and_then(|it| self.live.get(&it.receipt));
        lease.is_some_and(|lease| lease.is_in_force(now))
    }

    /// Ends every lease, unless any is in force. Says whether it did.
    pub(super) fn end_if_all_ran_out(&mut self, now: Instant) -> bool {
        let is_any_in_force = self.live.values().any(|lease| lease.is_in_force(now));
        if !is_any_in_force {
            self.live.clear();
        }
        !is_any_in_force
    }

    /// Which delivery of the records at this position the next one would be.
    pub(super) fn next_attempt(&self, partition: PartitionId, revision: u64) -> u32 {
        let earlier = self.deliveries.get(&partition).filter(|it| it.revision == revision);
        earlier.map_or(1, |delivery| delivery.attempts.saturating_add(1))
    }

    pub(super) fn grant(
        &mut self,
        receipt: Receipt,
        parts: Vec<Part>,
        duration: Duration,
        now: Instant,
    ) {
        for &Part { partition, revision, .. } in &parts {
            let attempts = self.next_attempt(partition, revision);
            let earlier =
                self.deliveries.insert(partition, Delivery { receipt, revision, attempts });
            earlier.and_then(|earlier| self.live.remove(&earlier.receipt));
            self.last_served = Some(partition);
        }
        let expires_at = now + duration;
        let lease = Lease { parts, duration, expires_at, is_released: false, acks_under_way: 0 };
        self.live.insert(receipt, lease);
    }

    pub(super) fn note_ack(&mut self, receipt: Receipt) {
        let Some(lease) = self.live.remove(&receipt) else { return };
        lease.parts.iter().for_each(|part| _ = self.deliveries.remove(&part.partition));
        if self.acked.len() == REMEMBERED_ACKS {
            self.acked.pop_front();
        }
        self.acked.push_back(receipt);
    }

    pub(super) fn was_acked(&self, receipt: Receipt) -> bool {
        self.acked.contains(&receipt)
    }

    /// When the next lease runs out.
    pub(super) fn next_expiry(&self, now: Instant) -> Option<Instant> {
        self.live.values().map(|lease| lease.expires_at).filter(|at| now < *at).min()
    }
}
