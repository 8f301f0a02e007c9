//! A partition's side of retention: what the rules need to know, and carrying out their cuts.

use std::ops::Range;
use std::sync::Arc;

use lowwater_record::{Offset, Timestamp};
use lowwater_retention::{
    Backlog, CompactionPlan, Cut, Hold, Holder, Holds, Landmark, Landmarks, Log, Missed, Progress,
    Reader, Span, TopicConfig, plan_compaction,
};
use lowwater_segment::SegmentInfo;

use crate::partition::State;
use crate::{Bounds, Partition, Removal};

/// A partition at one moment, as retention sees it.
pub struct Survey {
    pub config: Arc<TopicConfig>,
    /// Changes with the settings, so that a plan made under older ones can be dropped.
    pub config_version: u64,
    pub log: Log,
    /// Where the active segment begins.
    pub sealed_until: Offset,
    pub progress: Progress,
    cleanings: lowwater_retention::Cleanings,
    pub(crate) replacements: u32,
}

impl Survey {
    /// What compaction would do under `config`.
    pub fn compaction(&self, config: &TopicConfig) -> Option<CompactionPlan> {
        plan_compaction(config, &self.log, self.sealed_until, self.progress, &self.cleanings)
    }

    /// Whether tombstones have been cleaned whose time has not begun to run.
    pub fn has_unrecorded_cleaning(&self) -> bool {
        self.progress.clean_until > self.cleanings.end()
    }
}

impl State {
    fn holds(&self, readers: Vec<Reader>) -> Holds {
        let hold =
            |(offset, producer_id)| Hold { offset, holder: Holder::Transaction { producer_id } };
        Holds { readers, pins: self.ledger.open.begun().min().map(hold).into_iter().collect() }
    }

    fn span(&self, info: SegmentInfo) -> Span {
        let erased_until = self.progress.erased_until;
        let is_shortened = erased_until > info.base_offset();
        let later = is_shortened.then(|| self.ledger.landmarks.appended_from(erased_until));
        Span {
            base_offset: info.base_offset().max(erased_until),
            next_offset: info.next_offset(),
            bytes: info.bytes(),
            first_appended_at: later.flatten().map_or(info.first_appended_at, |later| {
                later.max(info.first_appended_at).min(info.last_appended_at)
            }),
            last_appended_at: info.last_appended_at,
            is_shortened,
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.sealed_bytes + self.active.info().bytes()
    }

    /// The size as commands have told it. Compaction is local, so apply may not use the real one.
    pub(crate) fn counted_bytes(&self) -> u64 {
        self.ledger.appended_bytes.saturating_sub(self.ledger.freed_bytes)
    }
}

impl Partition {
    /// How many more bytes it would take under `config`, if that has a cap that rejects.
    pub fn room_under(&self, config: &TopicConfig) -> Option<u64> {
        let cap = config.rejecting_cap()?;
        Some(cap.saturating_sub(self.state.read().counted_bytes()))
    }

    /// The partition now, with those who hold its data.
    pub fn survey(&self, readers: Vec<Reader>, now: Timestamp) -> Survey {
        let state = self.state.read();
        let holds = state.holds(readers);
        let infos = state.segments().map(|segment| segment.info()).filter(|info| info.bytes() > 0);
        let segments = infos.map(|info| state.span(info)).collect();
        let (Bounds { low, high }, bytes_before) = (state.bounds(), state.ledger.appended_bytes);
        let end = Landmark { offset: high, bytes_before, appended_at: now };
        let landmarks = state.ledger.landmarks.ending_at(end);
        Survey {
            config: state.ledger.config.clone(),
            config_version: state.ledger.config_version,
            log: Log { now, low, high, segments, landmarks, end_of_excess: None, holds },
            sealed_until: state.active.info().base_offset(),
            progress: state.progress,
            cleanings: state.ledger.cleanings.clone(),
            replacements: state.replacements,
        }
    }

    /// The first offset from `offset` on that is no marker and no aborted record.
    pub fn next_record(&self, offset: Offset) -> Offset {
        self.state.read().ledger.hidden.skip(offset)
    }

    /// Whether a group at `offset` has a record to read, or has lost one.
    pub fn has_records_from(&self, offset: Offset) -> bool {
        let state = self.state.read();
        state.ledger.hidden.skip(offset) < state.bounds().high
    }

    /// How many of these offsets are neither markers nor aborted records.
    pub fn count_records(&self, offsets: Range<Offset>) -> u64 {
        let all = offsets.end.distance_from(offsets.start);
        all.saturating_sub(self.state.read().ledger.hidden.count(offsets))
    }

    /// What a group at `offset` has yet to read, and what it has lost.
    pub fn backlog(&self, offset: Offset, missed: &Missed) -> Backlog {
        let state = self.state.read();
        let Bounds { low, high } = state.bounds();
        Backlog::new(offset, low..high, &state.ledger.hidden, missed)
    }

    /// All that holds its data, given its groups.
    pub fn holds(&self, readers: Vec<Reader>) -> Holds {
        self.state.read().holds(readers)
    }

    /// How often its settings have been changed.
    pub fn config_version(&self) -> u64 {
        self.state.read().ledger.config_version
    }

    /// Raises the mark by each cut in turn. Segments below it go at the next checkpoint.
    pub fn raise_mark(&self, cuts: impl IntoIterator<Item = Cut>, readers: &[Offset]) {
        let state = &mut *self.state.write();
        // An open transaction is aborted before any cut may pass it.
        let stable = state.last_stable_offset();
        for cut in cuts {
            if state.ledger.marks.raise(Cut { offset: cut.offset.min(stable), ..cut }, readers) {
                state.ledger.rolls_since_mark_moved = 0;
            }
        }
        let low = state.bounds().low;
        // An active segment never leaves the disk, and a quiet topic must empty too.
        if low > state.active.info().base_offset() {
            self.roll_locked(state);
        }
        while let Some(segment) = state.sealed.pop_front_if(|it| it.info().next_offset() <= low) {
            state.sealed_bytes -= segment.info().bytes();
            state.garbage.extend(Some(segment).filter(|_| !state.custody.is_metadata_only));
        }
        state.ledger.epochs.forget_below(low);
        // A reader may stand at a marker just below the mark, and has then lost nothing.
        let last_removed = Offset(low.0.saturating_sub(1));
        state.ledger.hidden.forget_below(readers.iter().copied().fold(last_removed, Offset::min));
        if low == state.bounds().high {
            state.ledger.landmarks = Landmarks::default();
        }
        state.aborted.forget_below(low);
    }

    /// Seals the active segment if it has anything below `offset`.
    pub fn roll_below(&self, offset: Offset) {
        let mut state = self.state.write();
        let active = state.active.info();
        if active.bytes() > 0 && active.base_offset() < offset {
            self.roll_locked(&mut state);
        }
    }

    /// Starts the time of the tombstones below `until`.
    pub fn record_cleaning(&self, until: Offset, now: Timestamp) {
        let ledger = &mut self.state.write().ledger;
        ledger.cleanings.record(until, now, &ledger.config);
    }

    /// Changes the dates that ages count from, once the clock is known to have been wrong.
    pub fn redate(&self, date: impl Fn(Timestamp) -> Timestamp + Copy) {
        let state = &mut *self.state.write();
        state.segments().for_each(|segment| segment.redate(date));
        state.ledger.landmarks.redate(date);
        state.ledger.cleanings.redate(date);
    }

    /// The records among these offsets that a group has lost, in order: those below the mark, and
    /// those that it has `missed`.
    pub fn losses(&self, offsets: Range<Offset>, missed: &Missed) -> Vec<Removal> {
        let state = self.state.read();
        let passed = state.ledger.marks.since(offsets.start).map(|it| (it.offsets, it.by));
        let compacted = missed.within(offsets.start.max(state.bounds().low)..offsets.end);
        let records = |(removed, by): (Range<Offset>, _)| {
            let parts = state.ledger.hidden.outside(removed.start..removed.end.min(offsets.end));
            parts.into_iter().map(move |offsets| Removal { offsets, by })
        };
        let mut losses = Vec::from_iter(passed.chain(compacted).flat_map(records));
        losses.sort_by_key(|it| it.offsets.start);
        losses
    }

    /// The bytes of segments that have left the log, and wait for a checkpoint to unlink them.
    pub fn garbage_bytes(&self) -> u64 {
        self.state.read().garbage.iter().map(|segment| segment.info().bytes()).sum()
    }

    /// How many of the bytes ever appended are gone, unless apply knows that already.
    pub fn unreported_freed_bytes(&self) -> Option<u64> {
        let state = self.state.read();
        let freed = state.ledger.appended_bytes.saturating_sub(state.bytes());
        (freed != state.ledger.freed_bytes).then_some(freed)
    }

    /// Takes the report of [`Self::unreported_freed_bytes`].
    pub fn set_freed_bytes(&self, freed_bytes: u64) {
        self.state.write().ledger.freed_bytes = freed_bytes;
    }

    /// Whether `retention.max.bytes` wants data dropped.
    pub fn is_over_cap(&self) -> bool {
        let state = self.state.read();
        state.ledger.config.dropping_cap().is_some_and(|cap| state.bytes() > cap)
    }
}
