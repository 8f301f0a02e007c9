//! A partition's side of retention: what the rules need to know, and carrying out their cuts.

use std::sync::Arc;

use lowwater_record::{Offset, Timestamp};
use lowwater_retention::{
    CompactionPlan, Cut, Hold, Holder, Holds, Log, MaxAction, Progress, Reader, Span, TopicConfig,
    plan_compaction,
};

use crate::partition::State;
use crate::{Partition, Removal};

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

    pub(crate) fn bytes(&self) -> u64 {
        self.sealed_bytes + self.active.info().bytes()
    }

    /// The size as commands have told it. Compaction is local, so apply may not use the real one.
    pub(crate) fn counted_bytes(&self) -> u64 {
        self.ledger.appended_bytes.saturating_sub(self.ledger.freed_bytes)
    }
}

impl Partition {
    /// The partition now, with those who hold its data.
    pub fn survey(&self, readers: Vec<Reader>, now: Timestamp) -> Survey {
        let state = self.state.read();
        let holds = state.holds(readers);
        let infos = state.segments().map(|segment| segment.info()).filter(|info| info.bytes() > 0);
        let segments = (infos.map(|info| Span {
            base_offset: info.base_offset(),
            next_offset: info.next_offset(),
            bytes: info.bytes(),
            first_appended_at: info.first_appended_at,
            last_appended_at: info.last_appended_at,
        }))
        .collect();
        let bounds = state.bounds();
        Survey {
            config: state.ledger.config.clone(),
            config_version: state.ledger.config_version,
            log: Log { now, low: bounds.low, high: bounds.high, segments, holds },
            sealed_until: state.active.info().base_offset(),
            progress: state.progress,
            cleanings: state.ledger.cleanings.clone(),
            replacements: state.replacements,
        }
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
            state.garbage.extend(Some(segment).filter(|_| !state.custody.is_outline));
        }
        state.ledger.epochs.forget_below(low);
        state.aborted.forget_below(low);
    }

    /// Seals the active segment if it holds anything below `offset`.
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

    /// What was removed from `offset` on.
    pub fn removed_since(&self, offset: Offset) -> Vec<Removal> {
        self.state.read().ledger.marks.since(offset).collect()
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
        let config = &state.ledger.config;
        config.max_action == MaxAction::Drop
            && config.max_bytes.is_some_and(|cap| state.bytes() > cap)
    }
}
