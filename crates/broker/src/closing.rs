//! Closing a broker whose last handle was dropped, so that its directory can be opened again.
//!
//! The broker's own tasks have handles too, and would keep it open for ever. Theirs do not count.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::{Broker, OpenError};

/// A runtime that nobody drives never finishes its close.
const LONGEST_CLOSE: Duration = Duration::from_secs(30);

/// Has a receiver for each broker of this process that is being closed in this way.
static CLOSING: LazyLock<watch::Sender<()>> = LazyLock::new(|| watch::Sender::new(()));

/// Shared by the handles that the broker has given out.
pub(crate) struct CloseOnDrop {
    broker: Broker,
    runtime: Handle,
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        if matches!(self.broker.node.store.check_running(), Err(lowwater_store::StoreError::Closed))
        {
            return;
        }
        let (broker, counted) = (self.broker.clone(), CLOSING.subscribe());
        broker.stop_waiting();
        self.runtime.spawn(async move {
            if let Err(error) = broker.close().await {
                tracing::warn!(%error, "a broker that was dropped did not stop cleanly");
            }
            drop(counted);
        });
    }
}

impl Broker {
    /// The handle for the caller of `open`, given one of the broker's own.
    pub(crate) fn given_out(self) -> Self {
        let guard = CloseOnDrop { broker: self.clone(), runtime: Handle::current() };
        Self { _close_on_drop: Some(Arc::new(guard)), ..self }
    }
}

/// Opens a directory, and once more if it was locked while a dropped broker was being closed.
pub(crate) async fn open_when_free<T, Opened: Future<Output = Result<T, OpenError>>>(
    open: impl Fn() -> Opened,
) -> Result<T, OpenError> {
    let is_any_closing = !CLOSING.is_closed();
    match open().await {
        Err(OpenError::Store(lowwater_store::OpenError::Locked(_))) if is_any_closing => {
            _ = timeout(LONGEST_CLOSE, CLOSING.closed()).await;
            open().await
        }
        opened => opened,
    }
}
