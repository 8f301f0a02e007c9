//! The memory that request bodies share.
//!
//! - A body is charged for bytes that have arrived, never for what `Content-Length` claims.
//! - Each body's first bytes are free, so small requests never queue behind uploads.
//! - Half-read bodies could fill the budget and then wait for each other. So one body at a time may
//!   overdraw it: that one finishes, and frees room for the next.

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Limits;
use crate::problem::{Problem, Result};

/// Less than a connection's own buffers take.
const FREE_BYTES: usize = 64 << 10;

pub struct Budget {
    bytes: Arc<Semaphore>,
    overdraft: Arc<Semaphore>,
    wait: Duration,
}

/// One body's share, given back when it is dropped.
#[derive(Default)]
pub struct Charge {
    bytes: usize,
    paid: Option<OwnedSemaphorePermit>,
    overdraft: Option<OwnedSemaphorePermit>,
}

impl Budget {
    pub fn new(limits: &Limits) -> Self {
        Self {
            bytes: Arc::new(Semaphore::new(limits.budget_bytes.min(Semaphore::MAX_PERMITS))),
            overdraft: Arc::new(Semaphore::new(1)),
            wait: limits.budget_wait,
        }
    }

    /// Adds `bytes` to `charge`, waiting a while for room.
    pub async fn grow(&self, charge: &mut Charge, bytes: usize) -> Result<()> {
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
            () = tokio::time::sleep(self.wait) => {
                let detail = "other uploads hold all the memory for request bodies, and nothing \
                              was stored; try again, or send fewer large requests at once";
                return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "overloaded", detail));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_budget_lets_one_body_finish_and_small_ones_pass() {
        let limits =
            Limits { budget_bytes: 1000, budget_wait: Duration::ZERO, ..Limits::default() };
        let budget = Budget::new(&limits);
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
