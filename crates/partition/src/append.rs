//! Appending batches and rolling segments.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use lowwater_record::{BatchHeader, Offset, Timestamp, place, stamp_append_time};
use lowwater_retention::{Landmark, SegmentLimits};
use lowwater_segment::{Segment, SegmentInfo};
use serde::{Deserialize, Serialize};

use crate::Partition;
use crate::partition::{Ledger, State};

/// Tombstones may pass a rejecting cap by its own size, or by this much if that is more. They are
/// the way to make room in a table, but could otherwise fill the disk.
const TOMBSTONE_ROOM_BYTES: u64 = 64 << 20;

/// Where an append landed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Appended {
    pub base_offset: Offset,
    /// The records' new timestamp, if the topic uses `LogAppendTime`.
    pub append_time: Option<Timestamp>,
}

/// What an append takes from the entry that brings it.
#[derive(Clone, Copy, Debug)]
pub struct Occasion {
    pub leader_epoch: i32,
    /// The time from which the records' age counts.
    pub now: Timestamp,
    /// What `LogAppendTime` gives them. It differs from `now` after the clock has stepped.
    pub time_of_day: Timestamp,
    /// When that step came. Later records may yet be dated anew, so they share no segment with earlier ones.
    pub stepped_at: Option<Timestamp>,
    /// Entries of format version 1 count every offset as a record, and leave no landmarks.
    pub is_version_1: bool,
}

/// Why a partition refuses an append.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AppendError {
    /// The bytes are not whole batches.
    Malformed,
    /// It would pass `retention.max.bytes`, and `retention.max.action` is `reject`.
    Full { cap: u64 },
    /// Its producer has since written under a later epoch.
    StaleEpoch,
    /// A batch of its producer is missing before it.
    OutOfOrder { expected: i32, found: i32 },
    /// It is transactional and its producer has no transaction here, or the other way round.
    OutsideTransaction { producer_id: i64, epoch: i16 },
}

/// Whether `batch` belongs in a new segment.
fn must_roll(active: &SegmentInfo, batch: &BatchHeader, ledger: &Ledger, now: Timestamp) -> bool {
    let (size, config) = (batch.size as u64, &ledger.config);
    let limits = SegmentLimits::new(config, ledger.rolls_since_mark_moved);
    let is_full = active.bytes() + size > limits.bytes;
    let age = now.since(active.first_appended_at);
    let is_old = [config.segment_age, limits.age].into_iter().flatten().any(|limit| age >= limit);
    let is_reindexed = active.index_interval_bytes() != config.index_interval_bytes;
    active.bytes() > 0
        && (is_full || is_old || is_reindexed || !active.can_index(size, batch.next_offset()))
}

impl Partition {
    /// Whether these batches may be appended now. A producer's batch comes alone.
    pub fn check_append(
        &self,
        batches: &[Bytes],
        must_follow: bool,
        is_tombstones: bool,
    ) -> Result<(), AppendError> {
        let state = self.state.read();
        let mut bytes = state.counted_bytes();
        for batch in batches {
            let is_whole = |it: &BatchHeader| it.size == batch.len() || state.custody.is_outline;
            let header = BatchHeader::parse(batch).ok().filter(is_whole);
            let header = header.ok_or(AppendError::Malformed)?;
            bytes += header.size as u64;
            if state.ledger.producers.duplicate(&header).is_some() {
                return Ok(());
            }
            state.ledger.producers.check(&header, must_follow)?;
            state.ledger.open.check(&header)?;
        }
        let allowed = |cap: u64| {
            if is_tombstones { cap.saturating_add(cap.max(TOMBSTONE_ROOM_BYTES)) } else { cap }
        };
        match state.ledger.config.rejecting_cap() {
            Some(cap) if bytes > allowed(cap) => Err(AppendError::Full { cap }),
            _ => Ok(()),
        }
    }

    /// Numbers and appends batches that [`Self::check_append`] has passed. A retry adds nothing.
    pub fn append(&self, batches: Vec<Bytes>, occasion: Occasion) -> Appended {
        let appended = self.append_locked(&mut self.state.write(), batches, occasion);
        self.watchers().wake();
        appended
    }

    pub(crate) fn append_locked(
        &self,
        state: &mut State,
        batches: Vec<Bytes>,
        Occasion { leader_epoch, now, time_of_day, stepped_at, is_version_1 }: Occasion,
    ) -> Appended {
        let base_offset = state.bounds().high;
        let append_time = state.ledger.config.log_append_time.then_some(time_of_day);
        let appended = Appended { base_offset, append_time };
        for batch in batches {
            let mut batch = BytesMut::from(batch);
            let active = state.active.info();
            place(&mut batch, active.next_offset(), leader_epoch);
            append_time.inspect(|now| stamp_append_time(&mut batch, *now));
            let Ok(header) = BatchHeader::parse(&batch) else { continue };
            if let Some(earlier) = state.ledger.producers.duplicate(&header) {
                return earlier;
            }
            state.ledger.producers.record(&header, appended, now);
            state.ledger.open.note_append(&header);
            if !is_version_1 {
                state.ledger.track_hidden(&header);
                let (offset, bytes_before) = (header.base_offset, state.ledger.appended_bytes);
                let landmark = Landmark { offset, bytes_before, appended_at: now };
                state.ledger.landmarks.note_append(landmark);
            }
            state.ledger.epochs.note_append(leader_epoch, base_offset);
            let is_before_step = active.bytes() > 0 && Some(active.first_appended_at) < stepped_at;
            if is_before_step || must_roll(&active, &header, &state.ledger, now) {
                self.roll_locked(state);
            }
            state.ledger.appended_bytes += header.size as u64;
            state.active.append(&header, batch.freeze(), now);
        }
        appended
    }

    pub(crate) fn roll_locked(&self, state: &mut State) {
        let interval = state.ledger.config.index_interval_bytes;
        let mut fresh = Segment::create(&self.files, &self.dir, state.bounds().high, 0, interval);
        if state.custody.is_outline {
            fresh = Segment::outline(&self.files, &self.dir, fresh.info());
        }
        let sealed = std::mem::replace(&mut state.active, Arc::new(fresh));
        sealed.seal();
        state.sealed_bytes += sealed.info().bytes();
        state.ledger.rolls_since_mark_moved = state.ledger.rolls_since_mark_moved.saturating_add(1);
        state.unwritten.push(sealed.clone());
        state.sealed.push_back(sealed);
    }
}
