//! The end of a log, from its oldest open transaction on.
//!
//! Readers that go in order must stop before it. Yet much of it may be committed: plain records,
//! and transactions that began later and have ended.

use std::ops::ControlFlow;

use lowwater_partition::Partition;
use lowwater_record::{BatchHeader, Offset, Record};

use super::{Horizon, Scanner};
use crate::{Charge, Error};

/// What has become of a record that was not aborted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Committed,
    /// Its transaction is open.
    InDoubt,
}

/// The offsets from the last stable one up to the high-water mark, at one moment.
#[derive(Clone)]
pub(crate) struct Unstable {
    pub(crate) from: Offset,
    pub(crate) until: Offset,
    /// The first offset and the producer of each open transaction.
    open: Vec<(Offset, i64)>,
}

impl Unstable {
    fn fate(&self, batch: &BatchHeader) -> Fate {
        let is_its = |(first, producer): &(Offset, i64)| {
            *producer == batch.producer_id && *first <= batch.base_offset
        };
        if batch.is_transactional && self.open.iter().any(is_its) {
            Fate::InDoubt
        } else {
            Fate::Committed
        }
    }

    /// The part of it that is this one offset, which may be no part at all.
    pub(crate) fn only(&self, offset: Offset) -> Self {
        Self { from: self.from.max(offset), until: self.until.min(offset + 1), ..self.clone() }
    }

    /// As [`Horizon::scan`], for the records that had this fate. Blocks on the disk.
    pub(crate) async fn scan<T>(
        &self,
        partition: &Partition,
        fate: Fate,
        charge: &mut Charge,
        visit: impl FnMut(Record<'_>) -> ControlFlow<T>,
    ) -> Result<Option<T>, Error> {
        let horizon = Horizon::unaborted_below(self.until);
        horizon.scan(partition, self.from, charge, |batch| self.fate(batch) == fate, visit).await
    }
}

impl Scanner {
    /// `None` if no open transaction has records in the partition.
    pub(crate) fn unstable(&self, partition: &Partition) -> Option<Unstable> {
        let _between_groups = self.store.shards();
        let open = partition.open_transactions();
        let (from, _) = *open.iter().min()?;
        Some(Unstable { from, until: partition.bounds().high, open })
    }
}
