//! Why a transaction, or a request with a key, failed.

use std::sync::Arc;

use lowwater_record::Offset;

/// Why a transaction, or a request with a key, failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum TransactionError {
    #[error(
        "{topic}/{partition} has a high-water mark of {high}, not {expected}; read what is new, and try again"
    )]
    OffsetConflict { topic: Arc<str>, partition: u32, expected: Offset, high: Offset },

    #[error(
        "this idempotency key was used for another path, query or body, or over ten minutes ago; use a new key for each request"
    )]
    KeyReused,

    #[error(
        "the request that this one was to follow has not succeeded; send that one first, and this again"
    )]
    PredecessorMissing,

    #[error(
        "the broker has its limit of {limit} idempotency keys; try again shortly, send more \
         records in each request, or raise idempotency.max.keys"
    )]
    TooManyKeys { limit: usize },

    #[error("this producer does not own the transactional id; initialise its transactions again")]
    UnknownProducer,

    #[error("{0}")]
    InvalidState(&'static str),

    #[error(
        "a transaction's timeout must be from 1 to {most_ms} ms; lower transaction.timeout.ms, or \
         raise the broker's transaction.max.timeout.ms"
    )]
    InvalidTimeout { most_ms: u128 },

    #[error("the producer's last transaction is still being finished; try again shortly")]
    Concurrent,

    #[error(
        "the broker has its limit of {limit} transactional ids, each with a transaction open; end \
         some, or raise max.transactional.ids"
    )]
    TooManyIds { limit: usize },
}

impl TransactionError {
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::OffsetConflict { .. } => "offset_conflict",
            Self::KeyReused => "idempotency_key_reused",
            Self::PredecessorMissing => "predecessor_missing",
            Self::TooManyKeys { .. } => "too_many_keys",
            Self::UnknownProducer => "unknown_producer",
            Self::InvalidState(_) => "invalid_transaction_state",
            Self::InvalidTimeout { .. } => "invalid_transaction_timeout",
            Self::Concurrent => "concurrent_transactions",
            Self::TooManyIds { .. } => "too_many_transactional_ids",
        }
    }
}
