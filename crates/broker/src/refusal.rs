//! A shard's refusals, and a full disk, in the user's terms.

use std::sync::Arc;

use lowwater_access::Resource;
use lowwater_partition::{AppendError, PartitionId};
use lowwater_state::Refusal;
use lowwater_store::Store;

use crate::access::Principal;
use crate::retention::Usage;
use crate::{
    ConsumeError, Error, GroupError, LargestTopic, ProduceError, RetentionError, TopicError,
    TransactionError,
};

pub(crate) struct Explainer {
    pub(crate) store: Arc<Store>,
    pub(crate) usage: Usage,
}

impl Explainer {
    /// Adds to a full disk's error who fills it, as far as the user may know.
    pub(crate) fn full_disk(&self, user: &Principal, error: impl Into<Error>) -> Error {
        let error = error.into();
        let Error::DiskFull(None) = error else { return error };
        let largest =
            self.usage.largest_topic().filter(|it| user.may(None, Resource::Topic, &it.topic));
        Error::DiskFull(largest.map(|it| {
            let holder = it.holder.map(|(group, bytes)| (user.shown_group(group), bytes));
            LargestTopic { holder, ..it }
        }))
    }

    pub(crate) fn refusal(
        &self,
        user: &Principal,
        refusal: Refusal,
        name_of: impl Fn(PartitionId) -> Arc<str>,
    ) -> Error {
        match refusal {
            Refusal::NoPartition(id) => Error::Topic(TopicError::NotFound { topic: name_of(id) }),
            Refusal::Append(_, AppendError::Malformed) => {
                Error::Produce(ProduceError::InvalidBatch { fault: "contains a broken batch" })
            }
            Refusal::Append(_, AppendError::StaleEpoch) => {
                Error::Produce(ProduceError::ProducerFenced)
            }
            Refusal::Append(_, AppendError::OutOfOrder { expected, found }) => {
                Error::Produce(ProduceError::OutOfOrderSequence {
                    expected,
                    found,
                    may_be_early: false,
                })
            }
            Refusal::Append(partition, AppendError::Full { cap }) => {
                Error::Produce(ProduceError::RetentionFull {
                    topic: name_of(partition),
                    partition: partition.index,
                    cap,
                })
            }
            Refusal::HeldByGroup { partition, group, offset } => {
                Error::Retention(RetentionError::HeldByGroup {
                    topic: name_of(partition),
                    partition: partition.index,
                    group: user.shown_group(group),
                    offset,
                })
            }
            Refusal::Append(_, AppendError::OutsideTransaction { producer_id, epoch }) => {
                match self.store.shards().transactor_of(producer_id) {
                    Some((_, current)) if current.epoch > epoch => {
                        Error::Produce(ProduceError::ProducerFenced)
                    }
                    _ => Error::Transaction(TransactionError::InvalidState(
                        "the batch is outside its producer's transaction; add the partition first",
                    )),
                }
            }
            Refusal::HeldByTransaction { partition, offset } => {
                Error::Retention(RetentionError::HeldByTransaction {
                    topic: name_of(partition),
                    partition: partition.index,
                    offset,
                })
            }
            Refusal::Unexpected { partition, expected, high } => {
                Error::Transaction(TransactionError::OffsetConflict {
                    topic: name_of(partition),
                    partition: partition.index,
                    expected,
                    high,
                })
            }
            Refusal::Unfinished => Error::Transaction(TransactionError::Concurrent),
            Refusal::Overtaken => Error::Group(GroupError::LeaseLost),
            Refusal::PastEnd { partition, offset, high } => {
                let (topic, partition) = (name_of(partition), partition.index);
                Error::Consume(ConsumeError::OffsetOutOfRange { topic, partition, offset, high })
            }
        }
    }
}
