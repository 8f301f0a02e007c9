//! The time as a shard knows it: from the stamps of its commands alone.

use std::time::Duration;

use lowwater_record::{Timestamp, Uptime};
use lowwater_retention::TopicConfig;

use super::{CLOCKS_AGREE, LEAST_STEP, Now, Stamp};
use crate::{Command, Shard};

/// A kill loses the uptime since the last command, so a stall is recorded this often in its limit.
const TICKS_PER_IDLE_LIMIT: u32 = 16;

#[derive(Clone, Copy, Default)]
pub(crate) struct ShardTime {
    /// The latest time that any command carried, so that it runs back only by a rewind.
    pub(crate) clock: Timestamp,
    /// How long the shard has run. Its start is its own, since format version 1 had one for each.
    pub(crate) uptime: Uptime,
    /// The stamp's uptime that this stands for. `None` until a stamp has had one.
    pub(crate) source: Option<Uptime>,
    /// When commands began to carry a step of the clock that is not yet trusted, and its size.
    pub(crate) step: Option<(Timestamp, i64)>,
    /// That of the command that is being applied.
    pub(crate) stamp: Option<Stamp>,
}

impl ShardTime {
    /// Whether the command that is being applied is of format version 1, and so has its rules.
    pub(crate) fn is_version_1(&self) -> bool {
        matches!(self.stamp, Some(Stamp::V1(_)))
    }

    /// Whether `uptime` is that of the command that is being applied, and not of an earlier one.
    pub(crate) fn is_current(&self) -> bool {
        !matches!(self.stamp, Some(Stamp::V2 { uptime: None, .. }))
    }

    pub(crate) fn time_of_day(&self) -> Timestamp {
        let step_ms = if let Some(Stamp::V2 { step_ms, .. }) = self.stamp { step_ms } else { 0 };
        Timestamp(self.clock.0.saturating_add(step_ms))
    }

    /// The time by which its records age. It is not past a step until they have been dated anew.
    pub(crate) fn at(&self, now: Now) -> Timestamp {
        match self.step {
            Some((_, step_ms @ 1..)) if now.step_ms == 0 => {
                Timestamp(now.at.0.saturating_sub(step_ms))
            }
            _ => now.at,
        }
    }

    pub(crate) fn uptime_at(&self, now: Now) -> Uptime {
        self.uptime + now.uptime.since(self.source.unwrap_or(now.uptime))
    }

    /// Goes on to a moment at which the node was running.
    pub(crate) fn catch_up(&mut self, at: Timestamp, uptime: Uptime) {
        let run = self.source.map_or(at.since(self.clock), |source| uptime.since(source));
        self.uptime = self.uptime + run;
        self.source = self.source.map(|source| source.max(uptime));
        self.clock = self.clock.max(at);
    }

    /// Format version 1 counted all time as uptime, and took the downtime off at each start.
    pub(crate) fn discount(&mut self, downtime: Duration) {
        self.uptime = self.uptime - downtime;
    }
}

impl Shard {
    /// Goes on to the time of the next command, before that is applied.
    pub(crate) fn pass_time(&mut self, stamp: Stamp, command: &Command) {
        self.time.stamp = Some(stamp);
        if let Stamp::V2 { at, step_ms, .. } = stamp {
            self.follow_step(at, step_ms);
        }
        match stamp {
            Stamp::V1(at) => {
                self.time.catch_up(at, Uptime::default());
                // Until `Resume` has been applied, the downtime still counts. In a cluster a plain
                // append may come before it.
                let is_plain =
                    matches!(command, Command::Do(work) if work.idempotency_record.is_none());
                if matches!(command, Command::Resume { .. }) || is_plain && self.is_replicated() {
                    return;
                }
            }
            Stamp::V2 { at, uptime: None, .. } => self.time.clock = self.time.clock.max(at),
            Stamp::V2 { at, uptime: Some(uptime), .. } => {
                if self.time.source.is_none() {
                    if let Command::Start { last_ran_at } = command {
                        self.time.catch_up(at.min(*last_ran_at), uptime);
                    }
                    self.time.source = Some(uptime);
                    self.leave_version_1();
                }
                self.time.catch_up(at, uptime);
            }
        }
        self.idempotency_records.expire(self.time.uptime);
    }

    /// Records that came after a step forward were dated by the old time. If the new one comes to be
    /// trusted, they must not grow older by the step.
    fn follow_step(&mut self, at: Timestamp, step_ms: i64) {
        if step_ms != 0 {
            let since = self.time.step.map_or(self.time.clock.max(at), |(since, _)| since);
            self.time.step = Some((since, step_ms));
        } else if let Some((since, ended_ms @ 1..)) = self.time.step.take() {
            let step = Duration::from_millis(ended_ms.unsigned_abs());
            // If the clock was corrected instead, the time has not gone on by as much.
            if at.since(self.time.clock) + LEAST_STEP / 2 >= step {
                self.redate(|date| if date < since { date } else { at.min(date + step) });
            }
        }
    }

    /// Brings what the rules of format version 1 have left into line with today's.
    fn leave_version_1(&mut self) {
        for (name, transactor) in &self.transactors {
            let since = transactor.open().map_or(transactor.updated_at, |open| open.started_at);
            let since = self.time.uptime - self.time.clock.since(since);
            self.transactor_times.insert(name.clone(), since);
        }
        // A commit past the end held nothing below itself.
        for (id, partition) in &self.partitions {
            let high = partition.bounds().high;
            self.offsets.change_in(*id, |_, position| position.offset = position.offset.min(high));
        }
    }

    /// Starts the time of the stalls that began with no uptime to count from.
    pub(crate) fn time_stalls(&mut self) {
        let now = self.stall_from_now().uptime;
        for id in self.partitions.keys() {
            self.offsets.change_in(*id, |_, position| {
                position.stalled_since.iter_mut().for_each(|it| it.uptime = it.uptime.or(now));
            });
        }
    }

    pub(crate) fn rewind(&mut self) {
        let now = self.time.stamp.map_or(self.time.clock, Stamp::at);
        self.time.clock = now;
        self.redate(|date| date.min(now));
    }

    fn redate(&mut self, date: impl Fn(Timestamp) -> Timestamp + Copy) {
        for (id, partition) in &self.partitions {
            partition.redate(date);
            self.offsets.change_in(*id, |_, position| {
                position.changed_at = date(position.changed_at);
                position.stalled_since.iter_mut().for_each(|it| it.at = date(it.at));
            });
        }
    }

    /// The command that its time needs, if any. `recorded` is the latest uptime of any shard.
    pub fn time_command(&self, now: Now, recorded: Uptime) -> Option<Command> {
        // While a step is in doubt, so is the time to go back to.
        if now.step_ms == 0 && self.time.clock.since(now.at) > CLOCKS_AGREE {
            return Some(Command::Rewind);
        }
        if now.step_ms == 0 && self.time.step.is_some() {
            return Some(Command::Tick);
        }
        let stall_clock = self.stall_clock(self.time.uptime_at(now));
        let is_due = |config: &TopicConfig, since: Option<Uptime>| {
            let Some(since) = since else { return true };
            let unrecorded = now.uptime.since(recorded);
            config.consumer_idle.is_some_and(|limit| {
                let was_idle = stall_clock.since(since).saturating_sub(unrecorded) >= limit;
                !was_idle && unrecorded >= limit / TICKS_PER_IDLE_LIMIT
            })
        };
        let needs_tick = self.partitions.iter().any(|(id, partition)| {
            let mut stalls = self.offsets.in_partition(*id).filter_map(|(_, it)| it.stalled_since);
            stalls.any(|stall| is_due(&partition.config(), stall.uptime))
        });
        needs_tick.then_some(Command::Tick)
    }
}
