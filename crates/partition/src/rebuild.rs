//! Editing a partition's snapshot, for a repair or an import that finds batches which no command accounts for.

use std::sync::Arc;

use lowwater_record::{BatchHeader, Marker, Offset, Timestamp};
use lowwater_retention::{Cut, Progress, Reason, TopicConfig};
use lowwater_segment::SegmentInfo;

use crate::partition::Ledger;
use crate::transactions::Open;
use crate::{Appended, PartitionId, PartitionSnapshot};

impl PartitionSnapshot {
    /// The transaction that a rescued batch belongs to, if the one that enlisted it is lost.
    pub const LOST_TRANSACTION: u128 = 0;

    /// An empty partition with default settings, whose log begins at `low`.
    pub fn starting_at(id: PartitionId, topic_name: Arc<str>, low: Offset, now: Timestamp) -> Self {
        let mut ledger = Ledger::default();
        ledger.marks.raise(Cut { offset: low, by: Reason::Trim }, &[]);
        let active = SegmentInfo::empty(low, ledger.config.index_interval_bytes, now);
        let (sealed, progress, aborted, custody) = Default::default();
        Self { id, topic_name, sealed, active, ledger, progress, aborted, custody }
    }

    /// The name of its directory.
    pub fn directory_name(&self) -> String {
        crate::manager::directory_name(&self.topic_name, self.id.index)
    }

    /// Learns from a batch what appending it would have taught: its producer, epoch and transaction.
    pub fn note_rescued(&mut self, batch: &BatchHeader, marker: Option<Marker>, now: Timestamp) {
        let (ledger, base_offset) = (&mut self.ledger, batch.base_offset);
        let append_time = batch.is_log_append_time.then_some(batch.max_timestamp);
        ledger.producers.record(batch, Appended { base_offset, append_time }, now);
        ledger.epochs.note_append(batch.leader_epoch, base_offset);
        if let Some(marker) = marker {
            ledger.end_transaction(&mut self.aborted, batch.producer_id, marker, base_offset);
        } else if batch.is_transactional && !batch.is_control {
            let open = Open::new(Self::LOST_TRANSACTION, batch.producer_epoch);
            ledger.open.0.entry(batch.producer_id).or_insert(open);
            ledger.open.note_append(batch);
        }
        ledger.track_hidden(batch);
        ledger.appended_bytes += batch.size as u64;
    }

    /// Learns that another broker has compacted all below `until`. Its tombstones' time starts now.
    pub fn note_compacted(&mut self, until: Offset, config: &TopicConfig, now: Timestamp) {
        // Nobody has looked for the first tombstone, so it may be anywhere.
        let first_tombstone = Some(Offset::ZERO);
        self.progress = Progress { clean_until: until, first_tombstone, ..self.progress };
        self.ledger.cleanings.record(until, now, config);
    }

    /// As [`Partition::has_records_from`](crate::Partition::has_records_from).
    pub fn has_records_from(&self, offset: Offset) -> bool {
        self.ledger.hidden.skip(offset) < self.active.next_offset()
    }

    /// The producer, its epoch and the transaction, for each that is open here.
    pub fn enlisted(&self) -> impl Iterator<Item = (i64, i16, u128)> {
        self.ledger.open.0.iter().map(|(id, open)| (*id, open.epoch, open.transaction))
    }
}
