//! Transactions: the calls of a producer, and those that look at them.

mod describe;
mod producer;
pub(crate) mod refusals;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::ProducerId;
use lowwater_broker::{Error, ProducerEpoch};

pub(crate) use describe::{describe_producers, describe_transactions, list_transactions};
pub(crate) use producer::{add_offsets, add_partitions, commit_offsets, end, init_producer_id};

fn producer(id: ProducerId, epoch: i16) -> ProducerEpoch {
    ProducerEpoch { id: id.0, epoch }
}

/// The code that a coordinator gives. Older versions of each call do not know `PRODUCER_FENCED`.
fn code(error: &Error, knows_fenced: bool) -> i16 {
    match error {
        Error::ProducerFenced if knows_fenced => ResponseError::ProducerFenced.code(),
        Error::Storage(_)
        | Error::DiskFull(_)
        | Error::Overloaded
        | Error::Stopped(_)
        | Error::Unavailable(_) => ResponseError::CoordinatorNotAvailable.code(),
        _ => crate::error::code(error),
    }
}
