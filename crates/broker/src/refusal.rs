//! A shard's refusals, in the user's terms.

use std::sync::Arc;

use lowwater_partition::{AppendError, PartitionId};
use lowwater_state::Refusal;

use crate::{Broker, Error};

impl Broker {
    /// The name of a partition's topic, as far as it is still known.
    pub(crate) fn name_of(&self, partition: PartitionId) -> Arc<str> {
        let found = self.store().partitions().get(partition);
        found.map_or_else(|| partition.topic.to_string().into(), |it| it.topic_name().clone())
    }

    pub(crate) fn explain_refusal(
        &self,
        refusal: Refusal,
        name_of: impl Fn(PartitionId) -> Arc<str>,
    ) -> Error {
        match refusal {
            Refusal::NoPartition(id) => Error::TopicNotFound { topic: name_of(id) },
            Refusal::Append(_, AppendError::Malformed) => {
                Error::InvalidBatch { fault: "holds a broken batch" }
            }
            Refusal::Append(_, AppendError::StaleEpoch) => Error::ProducerFenced,
            Refusal::Append(_, AppendError::OutOfOrder { expected, found }) => {
                Error::OutOfOrderSequence { expected, found }
            }
            Refusal::Append(partition, AppendError::Full { cap }) => {
                Error::RetentionFull { topic: name_of(partition), partition: partition.index, cap }
            }
            Refusal::HeldByGroup { partition, group, offset } => Error::HeldByGroup {
                topic: name_of(partition),
                partition: partition.index,
                group: self.shown_group(group),
                offset,
            },
            Refusal::Append(_, AppendError::OutsideTransaction { producer_id, epoch }) => {
                match self.transactor_of(producer_id) {
                    Some((_, current)) if current.epoch > epoch => Error::ProducerFenced,
                    _ => Error::InvalidTransactionState(
                        "the batch is outside its producer's transaction; add the partition first",
                    ),
                }
            }
            Refusal::HeldByTransaction { partition, offset } => Error::HeldByTransaction {
                topic: name_of(partition),
                partition: partition.index,
                offset,
            },
            Refusal::Unexpected { partition, expected, high } => Error::OffsetConflict {
                topic: name_of(partition),
                partition: partition.index,
                expected,
                high,
            },
            Refusal::Unfinished => Error::ConcurrentTransactions,
            Refusal::Overtaken => Error::LeaseLost,
            Refusal::PastEnd { partition, offset, high } => {
                let (topic, partition) = (name_of(partition), partition.index);
                Error::OffsetOutOfRange { topic, partition, offset, high }
            }
        }
    }
}
