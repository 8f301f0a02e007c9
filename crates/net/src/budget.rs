//! The memory that requests share.
//!
//! - A request is charged for bytes that have arrived, never for a length that it only claims.
//! - Each request's first bytes are free, so small ones never queue behind uploads.
//! - Half-read requests could fill the budget and then wait for each other. So one at a time may
//!   overdraw it: that one finishes, and frees room for the next.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Less than a connection's own buffers take.
const FREE_BYTES: usize = 64 << 10;

/// Other requests held all of the budget for as long as this one could wait.
#[derive(Debug)]
pub struct Exhausted;

/// Memory that requests take turns to use.
pub struct Budget {
    bytes: Arc<Semaphore>,
    overdraft: Arc<Semaphore>,
    wait: Duration,
}

/// One request's share, given back when it is dropped.
#[derive(Default)]
pub struct Charge {
    bytes: usize,
    paid: Option<OwnedSemaphorePermit>,
    overdraft: Option<OwnedSemaphorePermit>,
}

impl Budget {
    /// A budget of `bytes`, for a share of which a request waits up to `wait`.
    pub fn new(bytes: usize, wait: Duration) -> Self {
        Self {
            bytes: Arc::new(Semaphore::new(bytes.min(Semaphore::MAX_PERMITS))),
            overdraft: Arc::new(Semaphore::new(1)),
            wait,
        }
    }

    /// Adds `bytes` to `charge`, waiting a while for room.
    pub async fn grow(&self, charge: &mut Charge, bytes: usize) -> Result<(), Exhausted> {
        charge.bytes = charge.bytes.saturating_add(bytes);
        let owed = charge.bytes.saturating_sub(FREE_BYTES).min(bytes);
        if owed == 0 || charge.overdraft.is_some() {
            return Ok(());
        }
        tokio::select! {
            biased;
            Ok(more) = self.bytes.clone().acquire_many_owned(owed.try_into().unwrap_or(u32::MAX)) => {
                match &mut charge.paid {
                    Some(paid) => paid.merge(more),
                    None => charge.paid = Some(more),
                }
            }
            Ok(overdraft) = self.overdraft.clone().acquire_owned() => charge.overdraft = Some(overdraft),
            () = tokio::time::sleep(self.wait) => return Err(Exhausted),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_budget_lets_one_request_finish_and_small_ones_pass() {
        let budget = Budget::new(1000, Duration::ZERO);
        let [mut first, mut second, mut third, mut small] = [(); 4].map(|()| Charge::default());
        budget.grow(&mut first, FREE_BYTES + 1000).await.unwrap();
        budget.grow(&mut second, FREE_BYTES + 1).await.unwrap();
        budget.grow(&mut second, 1 << 20).await.unwrap();
        budget.grow(&mut third, FREE_BYTES + 1).await.unwrap_err();
        budget.grow(&mut small, FREE_BYTES).await.unwrap();
        drop(first);
        budget.grow(&mut Charge::default(), FREE_BYTES + 1000).await.unwrap();
    }
}
