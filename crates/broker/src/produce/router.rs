//! Which partition a record goes to.

use lowwater_record::partition_for_key;

use crate::NewRecord;

/// Routes the records of one request to one topic.
#[derive(Clone, Copy)]
pub(crate) struct Router {
    pub(super) partition_count: u32,
    /// Chooses the one partition that takes all keyless records.
    pub(super) turn: u32,
}

impl Router {
    pub(crate) fn new(partition_count: u32, turn: u32) -> Self {
        Self { partition_count: partition_count.max(1), turn }
    }

    /// A partition that the record names is not checked here.
    pub(crate) fn partition_of(self, record: &NewRecord<'_>) -> u32 {
        match (record.partition, record.key) {
            (Some(partition), _) => partition,
            (None, Some(key)) => partition_for_key(key, self.partition_count),
            (None, None) => self.turn % self.partition_count,
        }
    }
}
