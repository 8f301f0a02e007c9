//! The memory for one kind of work, and the queue for it.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::{Charge, FREE_BYTES};
use crate::Exhausted;

/// How long a reservation waits in a queue that does not move.
const MAX_WAIT: Duration = Duration::from_secs(10);
/// A wait this long is more than a busy moment, and so a reason to drop slow clients.
const STARVED_AFTER: Duration = Duration::from_secs(1);

/// A number of bytes, given out in the order in which they are asked for.
pub(super) struct Memory {
    pub(super) bytes: usize,
    room: Semaphore,
    /// What is used beyond the room. It is paid back before anyone else gets any.
    debt: AtomicUsize,
    /// Has a receiver for each request that is starved.
    starved: watch::Sender<()>,
}

impl Memory {
    pub(super) fn new(bytes: usize) -> Arc<Self> {
        let bytes = bytes.min(Semaphore::MAX_PERMITS / 2);
        let (room, starved) = (Semaphore::new(bytes), watch::Sender::new(()));
        Arc::new(Self { bytes, room, debt: AtomicUsize::new(0), starved })
    }

    pub(super) fn free_bytes(&self) -> usize {
        self.room.available_permits()
    }

    pub(super) fn try_take(&self, bytes: usize) -> bool {
        let taken = u32::try_from(bytes).ok().and_then(|it| self.room.try_acquire_many(it).ok());
        taken.map(|it| it.forget()).is_some()
    }

    pub(super) fn take_regardless(&self, bytes: usize) {
        self.debt.fetch_add(bytes - self.room.forget_permits(bytes), Relaxed);
    }

    pub(super) fn give_back(&self, bytes: usize) {
        let debt = self.debt.update(Relaxed, Relaxed, |debt| debt.saturating_sub(bytes));
        self.room.add_permits(bytes.saturating_sub(debt));
    }

    /// Never resolves. While it is polled, the caller counts as waiting for this memory.
    pub(super) async fn wait_in_vain<T>(&self) -> T {
        sleep(STARVED_AFTER).await;
        let _counted = self.starved.subscribe();
        pending().await
    }

    /// Resolves when some request is starved of this memory.
    pub(super) async fn wanted(&self) {
        while self.starved.receiver_count() == 0 {
            sleep(STARVED_AFTER / 4).await;
        }
    }
}

pub(crate) struct Pool {
    pub(super) memory: Arc<Memory>,
    /// A larger reservation takes the overdraft instead.
    pub(crate) largest_bytes: usize,
    pub(super) overdraft: Arc<Semaphore>,
    /// How many reservations have left the queue for room, and that for the overdraft.
    served: [AtomicU64; 2],
}

impl Pool {
    pub(super) fn new(memory: Arc<Memory>, largest: usize, overdraft: Arc<Semaphore>) -> Arc<Self> {
        let largest_bytes = largest.clamp(FREE_BYTES, u32::MAX as usize);
        Arc::new(Self { memory, largest_bytes, overdraft, served: Default::default() })
    }

    /// A charge that has only what is free, and can be raised.
    pub(crate) fn free_charge(self: &Arc<Self>) -> Charge {
        Charge::new(self, FREE_BYTES, 0, None)
    }

    /// Waits for room to keep `bytes`, of which the caller has `paid` some. Never resolves if the
    /// pool is too small.
    pub(super) async fn take(self: &Arc<Self>, bytes: usize, paid: usize) -> Charge {
        let (memory, owed) = (&self.memory, bytes.saturating_sub(FREE_BYTES + paid));
        let fits = bytes.saturating_sub(FREE_BYTES) <= memory.bytes;
        let permits = u32::try_from(owed).ok().filter(|_| fits);
        tokio::select! {
            biased;
            Ok(taken) = memory.room.acquire_many(permits.unwrap_or(0)), if permits.is_some() => {
                taken.forget();
                Charge::new(self, bytes, owed, None)
            }
            never = memory.wait_in_vain() => never,
        }
    }

    /// Waits for the overdraft.
    pub(super) async fn overdraw(self: &Arc<Self>, bytes: usize) -> Charge {
        let overdraft = self.overdraft.clone().acquire_owned().await.expect("it is never closed");
        Charge::new(self, bytes, 0, Some(overdraft))
    }

    /// Room for `bytes`, if that leaves half of the pool free.
    pub(crate) fn reserve_if_ample(self: &Arc<Self>, bytes: usize) -> Option<Charge> {
        let (memory, owed) = (&self.memory, bytes.saturating_sub(FREE_BYTES));
        (memory.free_bytes() >= owed + memory.bytes / 2 && memory.try_take(owed))
            .then(|| Charge::new(self, bytes, owed, None))
    }

    /// Room for `bytes`. It waits for as long as the queue moves.
    pub(crate) async fn reserve(self: &Arc<Self>, bytes: usize) -> Result<Charge, Exhausted> {
        if bytes <= FREE_BYTES {
            return Ok(self.free_charge());
        }
        let overdraws = bytes > self.largest_bytes;
        let mut granted = pin!(async {
            if overdraws { self.overdraw(bytes).await } else { self.take(bytes, 0).await }
        });
        let served = &self.served[usize::from(overdraws)];
        loop {
            let before = served.load(Relaxed);
            if let Ok(charge) = timeout(MAX_WAIT, &mut granted).await {
                served.fetch_add(1, Relaxed);
                return Ok(charge);
            } else if served.load(Relaxed) == before {
                return Err(Exhausted);
            }
        }
    }
}
