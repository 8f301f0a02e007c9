//! The memory that the requests and replies of all protocols share.
//!
//! - A request is charged for its buffer, which grows with what has arrived. A length that is only
//!   claimed takes little.
//! - The first bytes of each are free, so small ones never queue behind large ones.
//! - Half-read requests could fill the budget and then wait for each other. So one at a time may
//!   overdraw it: that one finishes, and frees room for the next.
//! - A reply reserves its room before it is read, and never takes the overdraft. So readers that
//!   stall cannot shut out producers. What it turns out to need beyond that is a debt, which is
//!   paid before anyone else gets room.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Settings;

/// What each request or reply may hold uncharged: less than a connection's own buffers take.
pub const FREE_BYTES: usize = 64 << 10;

/// How `memory.budget.bytes` is divided. What is left over covers the batches that are made from
/// a request while it is still held, and the gaps between blocks.
#[derive(Clone, Copy, Debug)]
pub struct MemoryShares {
    /// Requests and replies, as they travel.
    pub in_transit_bytes: usize,
    /// Records on their way to the journal and the segments.
    pub unwritten_bytes: usize,
    /// Freed memory that the allocator may keep for reuse.
    pub allocator_bytes: usize,
}

impl Settings {
    /// The parts of `memory.budget.bytes`.
    pub fn memory_shares(&self) -> MemoryShares {
        let eighth = self.memory_budget_bytes / 8;
        MemoryShares {
            in_transit_bytes: 2 * eighth,
            unwritten_bytes: eighth,
            allocator_bytes: eighth,
        }
    }
}

/// Others held all of the budget for as long as this request could wait.
#[derive(Debug)]
pub struct Exhausted;

/// Memory that requests and replies take turns to use.
pub struct Budget {
    bytes: usize,
    pool: Arc<Pool>,
    overdraft: Arc<Semaphore>,
}

struct Pool {
    room: Semaphore,
    debt: AtomicUsize,
}

/// One request's or reply's share, given back when it is dropped.
#[derive(Default)]
pub struct Charge {
    bytes: usize,
    paid: usize,
    pool: Option<Arc<Pool>>,
    overdraft: Option<OwnedSemaphorePermit>,
}

fn permits(bytes: usize) -> u32 {
    bytes.try_into().unwrap_or(u32::MAX)
}

impl Pool {
    fn take_regardless(&self, bytes: usize) {
        self.debt.fetch_add(bytes - self.room.forget_permits(bytes), Relaxed);
    }

    fn give_back(&self, bytes: usize) {
        let mut debt = self.debt.load(Relaxed);
        while let Err(changed) =
            self.debt.compare_exchange_weak(debt, debt.saturating_sub(bytes), Relaxed, Relaxed)
        {
            debt = changed;
        }
        self.room.add_permits(bytes.saturating_sub(debt));
    }
}

impl Budget {
    pub(crate) fn new(bytes: usize) -> Self {
        let bytes = bytes.min(Semaphore::MAX_PERMITS / 2);
        let pool = Arc::new(Pool { room: Semaphore::new(bytes), debt: AtomicUsize::new(0) });
        Self { bytes, pool, overdraft: Arc::new(Semaphore::new(1)) }
    }

    /// How much there is in all.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Adds `bytes` to a request's `charge`, waiting up to `wait` for room.
    pub async fn grow(
        &self,
        charge: &mut Charge,
        bytes: usize,
        wait: Duration,
    ) -> Result<(), Exhausted> {
        charge.bytes = charge.bytes.saturating_add(bytes);
        let owed = charge.bytes.saturating_sub(FREE_BYTES).min(bytes);
        if owed == 0 || charge.overdraft.is_some() {
            return Ok(());
        }
        tokio::select! {
            biased;
            Ok(more) = self.pool.room.acquire_many(permits(owed)) => {
                charge.paid += more.num_permits();
                charge.pool.get_or_insert_with(|| self.pool.clone());
                more.forget();
            }
            Ok(overdraft) = self.overdraft.clone().acquire_owned() => charge.overdraft = Some(overdraft),
            () = tokio::time::sleep(wait) => return Err(Exhausted),
        }
        Ok(())
    }

    /// The most that one reply may wait for.
    pub(crate) fn largest_share(&self) -> usize {
        (self.bytes / 4).max(FREE_BYTES)
    }

    /// Room for a reply, if that leaves half of the budget free.
    pub(crate) fn reserve_if_ample(&self, bytes: usize) -> Option<Charge> {
        let owed = bytes.saturating_sub(FREE_BYTES);
        if self.pool.room.available_permits() < owed + self.bytes / 2 {
            return None;
        }
        self.pool.room.try_acquire_many(permits(owed)).ok()?.forget();
        Some(self.reserved(bytes))
    }

    /// Room for a reply, once there is any.
    pub(crate) async fn reserve(&self, bytes: usize) -> Charge {
        let owed = bytes.saturating_sub(FREE_BYTES);
        if owed > 0 {
            self.pool.room.acquire_many(permits(owed)).await.expect("it is never closed").forget();
        }
        self.reserved(bytes)
    }

    fn reserved(&self, bytes: usize) -> Charge {
        let paid = permits(bytes.saturating_sub(FREE_BYTES)) as usize;
        Charge { bytes, paid, pool: Some(self.pool.clone()), overdraft: None }
    }
}

struct Held<C> {
    bytes: Bytes,
    _charge: C,
}

impl<C> AsRef<[u8]> for Held<C> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Charge {
    /// Makes a reply's reservation its real size, and says whether that costs anything.
    fn settle(&mut self, bytes: usize) -> bool {
        let Some(pool) = &self.pool else { return false };
        let owed = bytes.saturating_sub(FREE_BYTES);
        if owed > self.paid {
            pool.take_regardless(owed - self.paid);
        } else if owed < self.paid {
            pool.give_back(self.paid - owed);
        }
        (self.bytes, self.paid) = (bytes, owed);
        owed > 0
    }

    /// The same bytes, which stay charged until the last of them has been sent or dropped.
    pub fn hold(mut self, reply: impl Into<Bytes>) -> Bytes {
        let bytes = reply.into();
        if self.settle(bytes.len()) {
            Bytes::from_owner(Held { bytes, _charge: self })
        } else {
            bytes
        }
    }

    /// As [`Self::hold`], for a reply in pieces.
    pub(crate) fn hold_all(mut self, pieces: Vec<&mut Bytes>) {
        if self.settle(pieces.iter().map(|piece| piece.len()).sum()) {
            let charge = Arc::new(self);
            for piece in pieces.into_iter().filter(|piece| !piece.is_empty()) {
                let bytes = std::mem::take(piece);
                *piece = Bytes::from_owner(Held { bytes, _charge: charge.clone() });
            }
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.settle(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_budget_lets_one_request_finish_and_small_ones_pass() {
        let (budget, wait) = (Budget::new(1000), Duration::ZERO);
        let [mut first, mut second, mut third, mut small] = [(); 4].map(|()| Charge::default());
        budget.grow(&mut first, FREE_BYTES + 1000, wait).await.unwrap();
        budget.grow(&mut second, FREE_BYTES + 1, wait).await.unwrap();
        budget.grow(&mut second, 1 << 20, wait).await.unwrap();
        budget.grow(&mut third, FREE_BYTES + 1, wait).await.unwrap_err();
        budget.grow(&mut small, FREE_BYTES, wait).await.unwrap();
        drop(first);
        budget.grow(&mut Charge::default(), FREE_BYTES + 1000, wait).await.unwrap();
    }

    #[tokio::test]
    async fn a_reply_that_outgrows_its_room_is_paid_for_before_others_get_any() {
        let budget = Budget::new(1000);
        let other = budget.reserve(FREE_BYTES + 600).await;
        let reply = budget.reserve(1).await.hold(vec![0; FREE_BYTES + 900]);
        drop(other);
        assert_eq!(budget.pool.room.available_permits(), 100);
        drop(reply);
        assert_eq!(budget.pool.room.available_permits(), 1000);
    }
}
