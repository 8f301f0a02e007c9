//! The dice of one power cut: which unsynced changes had reached the drive.

use std::ops::RangeInclusive;

use fastrand::Rng;

pub(super) struct Luck<'a> {
    rng: &'a mut Rng,
    /// The chance that a change survives. At 0 and 100 nothing else is left to chance.
    percent: u8,
}

impl<'a> Luck<'a> {
    pub fn new(rng: &'a mut Rng) -> Self {
        // Lopsided odds find the faults that need one lost sector among many that survive.
        const ODDS: [u8; 7] = [0, 10, 50, 50, 80, 95, 100];
        Luck { percent: ODDS[rng.usize(..ODDS.len())], rng }
    }

    pub fn survives(&mut self) -> bool {
        self.rng.u8(..100) < self.percent
    }

    /// Which of a sector's unsynced versions survives, counted from the oldest.
    pub fn version(&mut self, count: usize) -> Option<usize> {
        if self.survives() {
            Some(if self.survives() { count - 1 } else { self.rng.usize(..count) })
        } else {
            None
        }
    }

    /// A file's length: the new one, the old one, or any in between.
    pub fn length(&mut self, old: usize, new: usize, between: RangeInclusive<usize>) -> usize {
        if self.survives() {
            new
        } else if self.percent == 0 || self.rng.bool() {
            old
        } else {
            self.rng.usize(between)
        }
    }
}
