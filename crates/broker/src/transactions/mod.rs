//! Work that happens whole or not at all.
//!
//! A request that brings all its parts at once ([`Transaction`]) and a transaction that a Kafka
//! producer keeps open share one decision and one recovery, in `atomic`.

mod error;
mod keys;
mod producers;
mod request;
mod timeouts;

use std::sync::Arc;

use lowwater_store::{Proposer, Store};
use tokio::sync::Notify;

pub use error::TransactionError;
pub(crate) use keys::Claims;
pub use producers::{ProducerInfo, TransactionInfo};
pub use request::{Expectation, Transaction};

use crate::access::Accounts;
use crate::atomic::Atomic;
use crate::refusal::Explainer;
use crate::service::Service;
use crate::stop::StopSignal;
use crate::topics::TopicCache;
use crate::turns::Turns;
use crate::{Groups, Produce, Settings};

/// Runs requests with a key or a condition, and producers' transactions. They are the coordinator's.
pub type Transactions = Service<TransactionsState>;

/// What [`Transactions`] owns and uses.
pub struct TransactionsState {
    pub(crate) store: Arc<Store>,
    pub(crate) proposer: Proposer,
    pub(crate) settings: Arc<Settings>,
    pub(crate) cache: Arc<TopicCache>,
    pub(crate) explainer: Arc<Explainer>,
    pub(crate) stop: Arc<StopSignal>,
    pub(crate) atomic: Arc<Atomic>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) produce: Produce,
    pub(crate) groups: Groups,
    pub(crate) claims: Arc<Claims>,
    /// Requests for one transactional id take turns.
    pub(crate) turns: Turns,
    /// An id was taken, or a transaction opened, so there is a new deadline.
    pub(crate) changed: Notify,
}
