//! Deciding where batches go: their offsets, and which of them begin a new segment.
//!
//! This reads only the batches' headers and changes nothing. So a metadata replica, which has no
//! records, decides as a replica does, and a decision that is never published needs no undoing.

use bytes::Bytes;
use lowwater_record::{BatchHeader, Offset, Timestamp};
use lowwater_retention::{SegmentLimits, TopicConfig};
use lowwater_segment::SegmentInfo;

use crate::partition::State;
use crate::{Appended, Occasion};

/// Where one append's batches go. It is good until the partition next changes.
pub(crate) struct Sequenced {
    pub(crate) appended: Appended,
    /// The header that each batch is to have, and whether it begins a new segment.
    /// Empty for a producer's retry, which was `appended` the first time.
    pub(crate) batches: Vec<(BatchHeader, bool)>,
}

fn must_roll(
    active: &SegmentInfo,
    batch: &BatchHeader,
    config: &TopicConfig,
    rolls_since_mark_moved: u32,
    Occasion { now, stepped_at, .. }: Occasion,
) -> bool {
    let (size, limits) = (batch.size as u64, SegmentLimits::new(config, rolls_since_mark_moved));
    let is_full =
        active.bytes() + size > limits.bytes || !active.can_index(size, batch.next_offset());
    let age = now.since(active.first_appended_at);
    let is_old = [config.segment_age, limits.age].into_iter().flatten().any(|limit| age >= limit);
    let is_reindexed = active.index_interval_bytes() != config.index_interval_bytes;
    let is_before_step = Some(active.first_appended_at) < stepped_at;
    active.bytes() > 0 && (is_full || is_old || is_reindexed || is_before_step)
}

/// A header with its place in the log, as `place` and `stamp_append_time` will write it.
fn numbered(
    mut header: BatchHeader,
    base_offset: Offset,
    leader_epoch: i32,
    append_time: Option<Timestamp>,
) -> BatchHeader {
    (header.base_offset, header.leader_epoch) = (base_offset, leader_epoch);
    if let Some(now) = append_time {
        (header.is_log_append_time, header.max_timestamp) = (true, now);
    }
    header
}

impl State {
    /// Decides for batches that `Partition::check_append` has passed.
    pub(crate) fn sequence(&self, batches: &[Bytes], occasion: Occasion) -> Sequenced {
        let (ledger, mut active) = (&self.ledger, self.active.info());
        let (config, mut rolls) = (&*ledger.config, ledger.rolls_since_mark_moved);
        let append_time = config.log_append_time.then_some(occasion.time_of_day);
        let appended = Appended { base_offset: active.next_offset(), append_time };
        let mut placed = Vec::with_capacity(batches.len());
        for header in batches.iter().map_while(|batch| BatchHeader::parse(batch).ok()) {
            if let Some(earlier) = ledger.producers.duplicate(&header) {
                return Sequenced { appended: earlier, batches: Vec::new() };
            }
            let header = numbered(header, active.next_offset(), occasion.leader_epoch, append_time);
            let begins_segment = must_roll(&active, &header, config, rolls, occasion);
            if begins_segment {
                active = SegmentInfo::empty(
                    header.base_offset,
                    config.index_interval_bytes,
                    occasion.now,
                );
                rolls = rolls.saturating_add(1);
            }
            active = active.after(&header, occasion.now);
            placed.push((header, begins_segment));
        }
        Sequenced { appended, batches: placed }
    }
}
