//! Transactions: the calls of a producer, and those that look at them.

mod describe;
mod producer;
pub(crate) mod refusals;

pub(crate) use describe::{describe_producers, describe_transactions, list_transactions};
pub(crate) use producer::{add_offsets, add_partitions, commit_offsets, end, init_producer_id};
