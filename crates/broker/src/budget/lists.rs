//! Memory for replies whose size is known only once they are built.

use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::time::sleep;

use super::{Charge, Pool, SLOW_AFTER};
use crate::Exhausted;

/// The pool for one kind of list.
#[derive(Clone)]
pub struct Lists {
    pool: Arc<Pool>,
    /// Long lists are built one at a time, which leaves the other threads to other requests.
    turn: Arc<Mutex<()>>,
}

impl Lists {
    pub(super) fn new(pool: Arc<Pool>) -> Self {
        Self { pool, turn: Arc::default() }
    }

    /// Builds a reply, and charges for it. `is_broad` says that it is likely to be long.
    ///
    /// One that finds no room is dropped, and built again once there is. So `build` must change nothing.
    pub async fn build<T, E: From<Exhausted>, Built: Future<Output = Result<T, E>>>(
        &self,
        mut is_broad: bool,
        build: impl Fn() -> Built,
        bytes_of: impl Fn(&T) -> usize,
    ) -> Result<(T, Charge), E> {
        let mut charge = self.pool.free_charge();
        loop {
            let turn = if is_broad { Some(self.turn.lock().await) } else { None };
            let list = build().await?;
            let bytes = bytes_of(&list);
            if charge.try_raise(bytes) {
                return Ok((list, charge));
            }
            drop((list, turn));
            charge = tokio::select! {
                biased;
                // It may have grown by then.
                charge = charge.exchange(bytes + bytes / 8) => charge?,
                never = self.pool.memory.wait_in_vain() => never,
            };
            is_broad = true;
        }
    }

    /// Resolves when a client that takes no more of its list must give it up, since others are starved.
    pub async fn forfeited(&self) {
        sleep(SLOW_AFTER).await;
        self.pool.memory.wanted().await;
    }
}
