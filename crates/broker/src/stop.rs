//! Telling whoever waits that there is no more use in it.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

/// Raised once, when a shutdown begins, a coordinator epoch ends or a user is deleted.
#[derive(Default)]
pub(crate) struct StopSignal {
    is_raised: AtomicBool,
    raised: Notify,
}

impl StopSignal {
    pub(crate) fn raise(&self) {
        self.is_raised.store(true, Ordering::SeqCst);
        self.raised.notify_waiters();
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.is_raised.load(Ordering::SeqCst)
    }

    pub(crate) async fn raised(&self) {
        let raised = self.raised.notified();
        if !self.is_raised() {
            raised.await;
        }
    }
}
