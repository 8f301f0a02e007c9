//! The lease on the records that are being written, shared by the writer and its keeper.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use lowwater_api::requests::Receipt;
use ureq::http::Method;

use lowwater_client::{Client, group_path};
use lowwater_command::{Error, Result};

/// A signal must end the command soon, even if the broker hangs.
const TIMEOUT: Duration = Duration::from_secs(10);

pub struct Lease {
    client: Client,
    group: String,
    receipt: Mutex<Option<String>>,
    is_stopping: AtomicBool,
}

impl Lease {
    pub fn new(client: &Client, group: String) -> Self {
        let (receipt, is_stopping) = Default::default();
        Self { client: client.clone(), group, receipt, is_stopping }
    }

    pub fn take(&self, receipt: String) {
        *self.receipt() = Some(receipt);
    }

    pub fn is_taken(&self) -> bool {
        self.receipt().is_some()
    }

    /// Asks the writer to take no more records.
    pub fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    /// Commits the records, and says whether the lease was still ours.
    pub fn ack(&self) -> Result<bool> {
        let Some(receipt) = self.receipt().clone() else { return Ok(false) };
        let acked = match self.send(&self.client, "ack", &receipt) {
            Err(Error::Refused(problem)) if problem.code == "lease_lost" => false,
            outcome => outcome.map(|()| true)?,
        };
        *self.receipt() = None;
        Ok(acked)
    }

    /// A failure is left for the ack to report.
    pub fn extend(&self) {
        let Some(receipt) = self.receipt().clone() else { return };
        let _ = self.send(&self.hasty_client(), "extend", &receipt);
    }

    /// After a failure the lease runs out by itself.
    pub fn release(&self) {
        let Some(receipt) = self.receipt().take() else { return };
        let _ = self.send(&self.hasty_client(), "release", &receipt);
    }

    fn hasty_client(&self) -> Client {
        self.client.with_timeout(TIMEOUT).retrying(Duration::ZERO)
    }

    fn receipt(&self) -> MutexGuard<'_, Option<String>> {
        self.receipt.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn send(&self, client: &Client, action: &str, receipt: &str) -> Result<()> {
        let path = group_path(&self.group, &format!("/{action}"));
        client.send_json(Method::POST, &path, &Receipt { receipt: receipt.into() }).map(drop)
    }
}
