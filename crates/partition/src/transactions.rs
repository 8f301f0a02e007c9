//! A partition's side of Kafka's transactions: which are open, and which were aborted.
//!
//! - A producer may append transactional batches only while its transaction has enlisted the
//!   partition. So every such batch gets a marker, and no late one can hold the log for ever.
//! - Everything below the last stable offset belongs to a transaction that has ended, or to none.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use lowwater_record::{BatchHeader, Marker, Offset, marker_batch};
use lowwater_retention::OffsetSet;
use lowwater_segment::{ReadLimit, Run};
use serde::{Deserialize, Serialize};

use crate::partition::{Ledger, State};
use crate::{AppendError, Occasion, Partition, Producer, ReadError, split_batches};

#[derive(Clone, Debug)]
pub(crate) struct Open {
    pub(crate) transaction: u128,
    pub(crate) epoch: i16,
    pub(crate) first_offset: Option<Offset>,
    /// Its records, which an abort hides.
    pub(crate) offsets: OffsetSet,
}

impl Open {
    pub(crate) fn new(transaction: u128, epoch: i16) -> Self {
        Self { transaction, epoch, first_offset: None, offsets: OffsetSet::default() }
    }
}

/// The open transactions, by producer id.
#[derive(Clone, Debug, Default)]
pub(crate) struct OpenTransactions(pub(crate) BTreeMap<i64, Open>);

impl OpenTransactions {
    pub(crate) fn check(&self, batch: &BatchHeader) -> Result<(), AppendError> {
        let enlisted_epoch = self.0.get(&batch.producer_id).map(|open| open.epoch);
        if enlisted_epoch == batch.is_transactional.then_some(batch.producer_epoch) {
            return Ok(());
        }
        Err(AppendError::OutsideTransaction {
            producer_id: batch.producer_id,
            epoch: batch.producer_epoch,
        })
    }

    pub(crate) fn note_append(&mut self, batch: &BatchHeader) {
        if let Some(open) = self.0.get_mut(&batch.producer_id) {
            open.first_offset.get_or_insert(batch.base_offset);
        }
    }

    /// The first offset and the producer of each transaction that has appended.
    pub(crate) fn begun(&self) -> impl Iterator<Item = (Offset, i64)> {
        self.0.iter().filter_map(|(producer_id, open)| Some((open.first_offset?, *producer_id)))
    }
}

/// A transaction whose records are in the log, and must not be shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Aborted {
    pub producer_id: i64,
    pub first_offset: Offset,
    marker_offset: Offset,
}

impl Aborted {
    /// Whether a batch contains this transaction's records.
    pub fn covers(&self, batch: &BatchHeader) -> bool {
        batch.is_transactional
            && batch.producer_id == self.producer_id
            && (self.first_offset..self.marker_offset).contains(&batch.base_offset)
    }
}

/// The aborted transactions of each producer, oldest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct AbortedTransactions {
    pub(crate) by_producer: BTreeMap<i64, VecDeque<(Offset, Offset)>>,
    /// Changes when any are forgotten, so that a read under way knows to start again.
    pub(crate) version: u64,
}

impl AbortedTransactions {
    pub(crate) fn of(&self, batch: &BatchHeader) -> Option<Aborted> {
        let ranges = self.by_producer.get(&batch.producer_id)?;
        let (first_offset, marker_offset) =
            *ranges.get(ranges.partition_point(|(_, end)| *end <= batch.base_offset))?;
        Some(Aborted { producer_id: batch.producer_id, first_offset, marker_offset })
            .filter(|it| it.covers(batch))
    }

    /// Forgets those that ended below an offset under which no aborted record is left.
    pub(crate) fn forget_below(&mut self, offset: Offset) {
        self.by_producer.retain(|_, ranges| {
            let ended = ranges.partition_point(|(_, marker)| *marker < offset);
            self.version += ranges.drain(..ended).len() as u64;
            !ranges.is_empty()
        });
    }
}

impl Ledger {
    /// Hides a marker at once, and notes a transaction's records in case it is aborted.
    pub(crate) fn track_hidden(&mut self, batch: &BatchHeader) {
        let offsets = batch.base_offset..batch.next_offset();
        if batch.is_control {
            self.hidden.insert(offsets);
        } else if let Some(open) = self.open.0.get_mut(&batch.producer_id) {
            open.offsets.insert(offsets);
        }
    }

    /// Ends a producer's transaction by a marker at `offset`, and gives its epoch.
    pub(crate) fn end_transaction(
        &mut self,
        aborted: &mut AbortedTransactions,
        producer_id: i64,
        marker: Marker,
        offset: Offset,
    ) -> Option<i16> {
        let open = self.open.0.remove(&producer_id)?;
        if let (Marker::Abort, Some(first_offset)) = (marker, open.first_offset) {
            aborted.by_producer.entry(producer_id).or_default().push_back((first_offset, offset));
            self.hidden.extend_from(&open.offsets, first_offset);
        }
        Some(open.epoch)
    }
}

impl State {
    pub(crate) fn last_stable_offset(&self) -> Offset {
        self.ledger.open.begun().min().map_or_else(|| self.bounds().high, |(offset, _)| offset)
    }
}

impl Partition {
    /// The first offset of the oldest open transaction, or else the high-water mark.
    pub fn last_stable_offset(&self) -> Offset {
        self.state.read().last_stable_offset()
    }

    /// The first offset and the producer of each open transaction that has appended here.
    pub fn open_transactions(&self) -> Vec<(Offset, i64)> {
        self.state.read().ledger.open.begun().collect()
    }

    /// The idempotent producers that it remembers, by id.
    pub fn producers(&self) -> BTreeMap<i64, Producer> {
        self.state.read().ledger.producers.0.clone()
    }

    /// False while an earlier transaction of this producer still waits for its marker.
    pub fn may_enlist(&self, producer_id: i64, transaction: u128) -> bool {
        self.state
            .read()
            .ledger
            .open
            .0
            .get(&producer_id)
            .is_none_or(|it| it.transaction == transaction)
    }

    /// Lets a producer append transactional batches until [`Self::end_transaction`].
    pub fn enlist(&self, producer_id: i64, epoch: i16, transaction: u128) {
        let open = Open::new(transaction, epoch);
        self.state.write().ledger.open.0.entry(producer_id).or_insert(open);
    }

    /// Appends the marker that ends a producer's transaction.
    pub fn end_transaction(&self, producer_id: i64, marker: Marker, occasion: Occasion) {
        let mut state = self.state.write();
        let (high, State { ledger, aborted, .. }) = (state.bounds().high, &mut *state);
        let Some(epoch) = ledger.end_transaction(aborted, producer_id, marker, high) else {
            return;
        };
        let Occasion { leader_epoch, time_of_day, .. } = occasion;
        let batch = marker_batch(producer_id, epoch, marker, leader_epoch, time_of_day);
        self.append_locked(&mut state, vec![batch.freeze()], occasion);
        drop(state);
        self.watchers().wake();
    }

    /// As [`Self::read`], with the aborted transactions that have records in the run.
    pub fn read_with_aborted(
        &self,
        from: Offset,
        limit: ReadLimit,
    ) -> Result<(Run, Vec<Aborted>), ReadError> {
        loop {
            let (version, replacements) = {
                let state = self.state.read();
                (state.aborted.version, state.replacements)
            };
            let run = self.read(from, limit)?;
            let state = self.state.read();
            if (state.aborted.version, state.replacements) == (version, replacements) {
                let batches = if state.aborted.by_producer.is_empty() {
                    Bytes::new()
                } else {
                    run.bytes.clone()
                };
                let mut aborted = Vec::from_iter(
                    split_batches(batches).filter_map(|(it, _)| state.aborted.of(&it)),
                );
                aborted.sort_unstable_by_key(|it| it.first_offset);
                aborted.dedup();
                return Ok((run, aborted));
            }
        }
    }
}
