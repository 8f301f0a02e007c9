//! Work that happens whole or not at all.
//!
//! A request that brings all its parts at once ([`Transaction`]) and a transaction that a Kafka
//! producer holds open share one decision and one recovery, in [`all_or_none`].

mod all_or_none;
mod gates;
mod keys;
mod producers;
mod request;
mod timeouts;

pub(crate) use all_or_none::Shares;
pub(crate) use gates::Gates;
pub(crate) use keys::Claims;
pub(crate) use producers::Transactors;
pub use producers::{ProducerInfo, TransactionInfo};
pub use request::{Expectation, Transaction};
