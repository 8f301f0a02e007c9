//! The memory that the requests and replies of all protocols share.
//!
//! - Whatever grows with a request or with the data is charged before it is allocated. The first bytes of
//!   each charge are free, so small ones never queue behind large ones.
//! - Each kind of work has a pool, so that clients who fill one keep nobody out of the others. Above
//!   all, no reader and no large upload can make an ordinary write wait.
//! - What is too large for its pool takes that pool's overdraft, which one charge has at a time.

mod charge;
mod lists;
mod pool;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio::time::sleep;

pub use charge::Charge;
pub use lists::Lists;
use pool::{Memory, Pool};

use crate::Exhausted;

/// What each request or reply may keep uncharged: less than a connection's own buffers take.
pub const FREE_BYTES: usize = 64 << 10;
/// A client that moves less than [`FREE_BYTES`] in this time is slow.
const SLOW_AFTER: Duration = Duration::from_secs(3);
/// The largest request that is ordinary: a few batches of the default size.
const ORDINARY_BYTES: usize = 4 << 20;

/// Memory that requests and replies take turns to use.
pub struct Budget {
    requests: Arc<Pool>,
    /// For requests of ordinary size that find the first pool full.
    ordinary: Arc<Pool>,
    /// Records for readers. It shares its memory with `requests`.
    pub(crate) pages: Arc<Pool>,
    /// Batches that are read for an answer and not kept, as by a lookup by time.
    pub(crate) scans: Arc<Pool>,
    /// Producers' batches, while they are decompressed and checked.
    pub(crate) checks: Arc<Pool>,
    /// Replies that grow with the number of topics, groups or partitions.
    pub lists: Lists,
    /// Where a topic's partitions are, which a Kafka producer must learn before it can write.
    pub metadata: Lists,
}

impl Budget {
    pub(crate) fn new(bytes: usize) -> Self {
        let overdraft = || Arc::new(Semaphore::new(1));
        let own = |bytes, overdraft| Pool::new(Memory::new(bytes), bytes, overdraft);
        // A batch may be 128 MiB decompressed, so all readers together get one such at a time.
        let (in_transit, for_readers) = (Memory::new(bytes), overdraft());
        Self {
            requests: Pool::new(in_transit.clone(), bytes, overdraft()),
            ordinary: own(bytes / 4, overdraft()),
            pages: Pool::new(in_transit, bytes / 4, for_readers.clone()),
            scans: own(bytes / 8, for_readers),
            checks: own(bytes / 4, overdraft()),
            lists: Lists::new(own(bytes / 8, overdraft())),
            metadata: Lists::new(own(bytes / 8, overdraft())),
        }
    }

    /// How much requests and pages of records share.
    pub fn bytes(&self) -> usize {
        self.requests.memory.bytes
    }

    /// Adds `bytes` to a request's `charge`, waiting up to `wait` for room.
    ///
    /// Half-read requests could fill a pool and then wait for each other. So one at a time may
    /// overdraw it: that one finishes, and frees room for the next.
    pub async fn grow(
        &self,
        charge: &mut Charge,
        bytes: usize,
        wait: Duration,
    ) -> Result<(), Exhausted> {
        let total = charge.bytes.saturating_add(bytes);
        let is_ordinary = total.max(charge.expected_bytes) <= ORDINARY_BYTES;
        let has_outgrown_pool = !is_ordinary && charge.is_in(&self.ordinary);
        if total <= FREE_BYTES || (charge.is_overdrawn() && !has_outgrown_pool) {
            charge.bytes = total;
            return Ok(());
        }
        let more = |pool| Pool::take(pool, total, charge.paid_to(pool));
        let last_resort = if is_ordinary { &self.ordinary } else { &self.requests };
        let granted = tokio::select! {
            biased;
            granted = more(&self.requests) => granted,
            granted = more(&self.ordinary), if is_ordinary => granted,
            granted = last_resort.overdraw(total) => granted,
            () = charge.forfeited(), if has_outgrown_pool => return Err(Exhausted),
            () = sleep(wait) => return Err(Exhausted),
        };
        charge.absorb(granted);
        Ok(())
    }

    /// Keeps a request's charge for its reply, which is in memory already, until that has been sent.
    pub fn attach_reply(&self, mut charge: Charge, reply: Bytes) -> Bytes {
        charge.pool.get_or_insert_with(|| self.requests.clone());
        charge.attach(reply)
    }
}
