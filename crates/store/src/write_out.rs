//! Moves applied batches from memory to their segment files, off the committer's path.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::StoreError;
use crate::shared::Shared;

/// Small appends gather for this long, so that each partition's share costs one write.
const GATHER_FOR: Duration = Duration::from_millis(25);
/// With this much waiting there is nothing to gain by gathering more.
const URGENT_BYTES: u64 = 4 << 20;
const RETRY_AFTER: Duration = Duration::from_millis(250);

impl Shared {
    pub(crate) fn is_write_out_urgent(&self) -> bool {
        self.partitions.unwritten_bytes() >= URGENT_BYTES.min(self.sizing.memory_bytes.div_ceil(2))
    }

    pub(crate) async fn write_out(self: &Arc<Self>) -> Result<(), StoreError> {
        let shared = self.clone();
        let written = self.environment.blocking(move || shared.partitions.write_out()).await;
        let fault = written.err().map(|error| self.note_error(error.into()));
        let before = std::mem::replace(&mut *self.load.write_fault.lock(), fault.clone());
        match (&before, &fault) {
            (None, Some(error)) => tracing::error!(%error, "records are refused until this clears"),
            (Some(_), None) => tracing::info!("segments can be written again"),
            _ => {}
        }
        self.load.relief.notify_waiters();
        fault.map_or(Ok(()), Err)
    }

    pub(crate) async fn keep_writing_out(self: Arc<Self>) {
        while self.check_running().is_ok() {
            if !self.partitions.needs_write_out() {
                self.write_out_due.notified().await;
            } else if self.write_out().await.is_err() {
                sleep(RETRY_AFTER).await;
            } else if !self.is_write_out_urgent() {
                _ = timeout(GATHER_FOR, self.write_out_urgent.notified()).await;
            }
        }
    }
}
