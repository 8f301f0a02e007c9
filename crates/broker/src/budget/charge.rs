//! One request's or reply's share of a pool.

use std::future::pending;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep_until};

use super::{FREE_BYTES, Pool, SLOW_AFTER};
use crate::Exhausted;

/// A batch shows its size only by being decompressed, so each try allows this many times the last.
const GROWTH: usize = 8;

/// Memory that a request or a reply may keep. It is given back when this is dropped.
#[derive(Default)]
pub struct Charge {
    pub(super) bytes: usize,
    /// How large the request says that it will be.
    pub(super) expected_bytes: usize,
    paid: usize,
    pub(super) pool: Option<Arc<Pool>>,
    overdraft: Option<OwnedSemaphorePermit>,
    /// When an upload becomes slow, and how many bytes it has brought towards putting that off.
    pace: Option<(Instant, usize)>,
}

struct Charged<C> {
    bytes: Bytes,
    _charge: C,
}

impl<C> AsRef<[u8]> for Charged<C> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Charge {
    pub(super) fn new(
        pool: &Arc<Pool>,
        bytes: usize,
        paid: usize,
        overdraft: Option<OwnedSemaphorePermit>,
    ) -> Self {
        Self { bytes, expected_bytes: 0, paid, pool: Some(pool.clone()), overdraft, pace: None }
    }

    /// For a request that claims this length. The claim costs nothing, and only chooses the pool.
    pub fn expecting(expected_bytes: usize) -> Self {
        Self { bytes: 0, expected_bytes, paid: 0, pool: None, overdraft: None, pace: None }
    }

    pub(super) fn is_in(&self, pool: &Arc<Pool>) -> bool {
        self.pool.as_ref().is_some_and(|own| Arc::ptr_eq(own, pool))
    }

    pub(super) fn is_overdrawn(&self) -> bool {
        self.overdraft.is_some()
    }

    pub(super) fn paid_to(&self, pool: &Arc<Pool>) -> usize {
        if self.is_in(pool) { self.paid } else { 0 }
    }

    /// Takes over what has been granted to it. If that is from another pool, it leaves its own.
    pub(super) fn absorb(&mut self, mut granted: Self) {
        if granted.pool.as_ref().is_some_and(|pool| self.is_in(pool)) {
            granted.paid += std::mem::take(&mut self.paid);
        }
        granted.expected_bytes = self.expected_bytes;
        granted.pace = Some((Instant::now() + SLOW_AFTER, 0));
        *self = granted;
    }

    /// Notes that `bytes` more of an upload have arrived.
    pub fn note_arrival(&mut self, bytes: usize) {
        if let Some((slow_at, arrived)) = &mut self.pace {
            *arrived += bytes;
            if *arrived >= FREE_BYTES {
                (*slow_at, *arrived) = (Instant::now() + SLOW_AFTER, 0);
            }
        }
    }

    /// Resolves when an upload must give its memory up: it is slow, and others are starved.
    pub async fn forfeited(&self) {
        let Some(((slow_at, _), pool)) = self.pace.zip(self.pool.as_ref()) else {
            return pending().await;
        };
        sleep_until(slow_at).await;
        pool.memory.wanted().await;
    }

    /// How much its owner may keep in memory.
    pub fn allowed_bytes(&self) -> usize {
        if self.is_overdrawn() { usize::MAX } else { self.bytes.max(FREE_BYTES) }
    }

    /// Allows `bytes`, if that takes no waiting.
    pub(crate) fn try_raise(&mut self, bytes: usize) -> bool {
        let Some(pool) = self.pool.as_ref().filter(|_| bytes > self.allowed_bytes()) else {
            return bytes <= self.allowed_bytes();
        };
        if bytes > pool.largest_bytes {
            self.overdraft = pool.overdraft.clone().try_acquire_owned().ok();
            return self.is_overdrawn();
        }
        let is_raised = pool.memory.try_take(bytes - FREE_BYTES - self.paid);
        if is_raised {
            (self.bytes, self.paid) = (bytes, bytes - FREE_BYTES);
        }
        is_raised
    }

    /// Allows `bytes`, or as many as the pool gives to one charge, if they are free just now.
    pub fn hope_for(&mut self, bytes: usize) {
        let largest = self.pool.as_ref().map_or(0, |pool| pool.largest_bytes);
        self.try_raise(bytes.min(largest));
    }

    /// Allows more, now that at least `bytes` have turned out to be needed. If that would take
    /// waiting, the error is the size to wait for.
    pub(crate) fn outgrow(&mut self, bytes: usize) -> Result<(), usize> {
        let largest = self.pool.as_ref().map_or(0, |pool| pool.largest_bytes);
        let bytes = self.allowed_bytes().saturating_mul(GROWTH).min(largest).max(bytes);
        if self.try_raise(bytes) { Ok(()) } else { Err(bytes) }
    }

    /// Gives this back, and waits for a charge of `bytes` in its place. Two that each waited with
    /// what they had could wait for ever.
    pub(crate) async fn exchange(self, bytes: usize) -> Result<Self, Exhausted> {
        let pool = self.pool.clone().ok_or(Exhausted)?;
        drop(self);
        pool.reserve(bytes).await
    }

    /// Makes it the size of what is really used. What it has beyond its room is a debt, unless it
    /// has the overdraft, which it keeps until the pool could bear it.
    pub fn resize(&mut self, bytes: usize) {
        let Some(Pool { memory, .. }) = self.pool.as_deref() else { return };
        let owed = bytes.saturating_sub(FREE_BYTES);
        self.bytes = bytes;
        if owed < self.paid {
            memory.give_back(self.paid - owed);
        } else if owed > self.paid && !memory.try_take(owed - self.paid) {
            if self.is_overdrawn() {
                return;
            }
            memory.take_regardless(owed - self.paid);
        }
        (self.paid, self.overdraft) = (owed, None);
    }

    /// The same bytes, which stay charged until the last of them has been sent or dropped.
    pub fn attach(mut self, reply: impl Into<Bytes>) -> Bytes {
        let bytes = reply.into();
        self.resize(bytes.len());
        if bytes.len() <= FREE_BYTES {
            return bytes;
        }
        Bytes::from_owner(Charged { bytes, _charge: self })
    }

    /// As [`Self::attach`], for a reply in pieces.
    pub(crate) fn attach_all(mut self, pieces: Vec<&mut Bytes>) {
        let bytes = pieces.iter().map(|piece| piece.len()).sum();
        self.resize(bytes);
        if bytes > FREE_BYTES {
            let charge = Arc::new(self);
            for piece in pieces.into_iter().filter(|piece| !piece.is_empty()) {
                let bytes = std::mem::take(piece);
                *piece = Bytes::from_owner(Charged { bytes, _charge: charge.clone() });
            }
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.resize(0);
    }
}
