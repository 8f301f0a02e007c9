//! Appending batches: checking them, and publishing them where `sequence` has put them.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use lowwater_record::{BatchHeader, Offset, Timestamp, place, stamp_append_time};
use lowwater_retention::Landmark;
use lowwater_segment::Segment;
use serde::{Deserialize, Serialize};

use crate::Partition;
use crate::partition::State;
use crate::sequence::Sequenced;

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
            let is_whole =
                |it: &BatchHeader| it.size == batch.len() || state.custody.is_metadata_only;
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
        occasion: Occasion,
    ) -> Appended {
        let sequenced = state.sequence(&batches, occasion);
        self.publish(state, sequenced, batches, occasion)
    }

    /// Puts sequenced batches where readers find them, and brings the ledger up to them.
    fn publish(
        &self,
        state: &mut State,
        Sequenced { appended, batches: headers }: Sequenced,
        batches: Vec<Bytes>,
        Occasion { leader_epoch, now, is_version_1, .. }: Occasion,
    ) -> Appended {
        for (batch, (header, begins_segment)) in batches.into_iter().zip(headers) {
            let mut batch = BytesMut::from(batch);
            place(&mut batch, header.base_offset, leader_epoch);
            appended.append_time.inspect(|now| stamp_append_time(&mut batch, *now));
            let ledger = &mut state.ledger;
            ledger.producers.record(&header, appended, now);
            ledger.open.note_append(&header);
            if !is_version_1 {
                ledger.track_hidden(&header);
                let (offset, bytes_before) = (header.base_offset, ledger.appended_bytes);
                ledger.landmarks.note_append(Landmark { offset, bytes_before, appended_at: now });
            }
            ledger.epochs.note_append(leader_epoch, appended.base_offset);
            ledger.appended_bytes += header.size as u64;
            if begins_segment {
                self.roll_locked(state);
            }
            state.active.append(&header, batch.freeze(), now);
        }
        appended
    }

    pub(crate) fn roll_locked(&self, state: &mut State) {
        let interval = state.ledger.config.index_interval_bytes;
        let mut fresh = Segment::create(&self.files, &self.dir, state.bounds().high, 0, interval);
        if state.custody.is_metadata_only {
            fresh = Segment::metadata_replica(&self.files, &self.dir, fresh.info());
        }
        let sealed = std::mem::replace(&mut state.active, Arc::new(fresh));
        sealed.seal();
        state.sealed_bytes += sealed.info().bytes();
        state.ledger.rolls_since_mark_moved = state.ledger.rolls_since_mark_moved.saturating_add(1);
        state.unwritten.push(sealed.clone());
        state.sealed.push_back(sealed);
    }
}
