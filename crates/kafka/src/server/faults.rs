//! Logs why connections are closed. A client sees only the close, so nothing else can say why.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::net::SocketAddr;
use std::time::Instant;

use lowwater_net::LogThrottle;
use parking_lot::Mutex;
use tracing::{debug, error, info, warn};

use crate::error::Fault;

/// A client that is refused tries again at once, so each kind of fault is logged once a minute.
#[derive(Default)]
pub(crate) struct FaultLog(Mutex<HashMap<Discriminant<Fault>, LogThrottle>>);

impl FaultLog {
    /// If the fault is worth a line now, how many of its kind there were since the last.
    pub(crate) fn admit(&self, fault: &Fault) -> Option<u64> {
        if matches!(fault, Fault::Io(_) | Fault::Revoked) {
            return None;
        }
        self.0.lock().entry(discriminant(fault)).or_default().admit(Instant::now())
    }

    pub(super) fn closed(&self, peer: SocketAddr, fault: &Fault) {
        match (self.admit(fault), fault) {
            (None, _) => debug!(%peer, "a Kafka connection ended early: {fault}"),
            (Some(count), Fault::Unencodable(_)) => {
                error!(%peer, count, "closing a Kafka connection: {fault}")
            }
            (Some(count), _) => info!(%peer, count, "closing a Kafka connection: {fault}"),
        }
    }

    pub(super) fn not_signed_in(&self, peer: SocketAddr, fault: &Fault) {
        match self.admit(fault) {
            Some(count) => warn!(%peer, count, "a Kafka sign-in failed: {fault}"),
            None => debug!(%peer, "a Kafka sign-in failed: {fault}"),
        }
    }
}
