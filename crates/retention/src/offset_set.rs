//! A set of offsets in bounded memory.
//!
//! It is exact up to [`MAX_RUNS`] runs of consecutive offsets. Past that, the oldest runs are joined
//! in pairs. A joined run still knows how many of its offsets are in the set, but not which.

use std::ops::Range;

use lowwater_record::Offset;
use serde::{Deserialize, Serialize};

const MAX_RUNS: usize = 512;

/// `count` of the offsets in `start..end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Offset, Offset, u64)", into = "(Offset, Offset, u64)")]
struct Run {
    start: Offset,
    end: Offset,
    count: u64,
}

impl From<(Offset, Offset, u64)> for Run {
    fn from((start, end, count): (Offset, Offset, u64)) -> Self {
        Self { start, end, count: count.min(end.distance_from(start)) }
    }
}

impl From<Run> for (Offset, Offset, u64) {
    fn from(run: Run) -> Self {
        (run.start, run.end, run.count)
    }
}

impl Run {
    fn len(self) -> u64 {
        self.end.distance_from(self.start)
    }

    fn is_exact(self) -> bool {
        self.count == self.len()
    }

    /// The part within `range`. A joined run is taken to be evenly filled.
    fn clipped(self, range: &Range<Offset>) -> Self {
        let (start, end) = (self.start.max(range.start), self.end.min(range.end));
        let share = u128::from(self.count) * u128::from(end.distance_from(start));
        Self { start, end, count: (share / u128::from(self.len().max(1))) as u64 }
    }

    fn joined(runs: &[Self]) -> Option<Self> {
        let count = runs.iter().fold(0, |sum, run| run.count.saturating_add(sum));
        Some((runs.first()?.start, runs.last()?.end, count).into())
    }
}

/// Offsets of one partition.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OffsetSet(Vec<Run>);

impl OffsetSet {
    /// Whether it has no offset.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds every offset of a range.
    pub fn insert(&mut self, Range { start, end }: Range<Offset>) {
        self.add(Run { start, end, count: end.distance_from(start) });
    }

    /// Adds the offsets of `other` from `from` on. Adding them again changes nothing.
    pub fn extend_from(&mut self, other: &Self, from: Offset) {
        other.runs_in(from..Offset(u64::MAX)).for_each(|run| self.add(run));
    }

    fn add(&mut self, mut new: Run) {
        if new.len() == 0 {
            return;
        }
        let joins = |run: &Run| run.is_exact() && new.is_exact();
        let is_before = |run: &Run| run.end < new.start || (run.end == new.start && !joins(run));
        let reaches = |run: &Run| run.start < new.end || (run.start == new.end && joins(run));
        let first = self.0.partition_point(is_before);
        let met = first..self.0.partition_point(reaches).max(first);
        let is_exact = self.0[met.clone()].iter().all(joins);
        if let Some(old) = Run::joined(&self.0[met.clone()]) {
            (new.start, new.end) = (new.start.min(old.start), new.end.max(old.end));
            // Which offsets the two share is not known, so the count is the least that it can be.
            new.count = if is_exact { new.len() } else { new.count.max(old.count) };
        }
        self.0.splice(met, [new]);
        if self.0.len() > MAX_RUNS {
            let older = Vec::from_iter(self.0[..MAX_RUNS / 2].chunks(2).filter_map(Run::joined));
            self.0.splice(..MAX_RUNS / 2, older);
        }
    }

    /// Takes out the offsets that are known to be in `other`.
    pub fn subtract(&mut self, other: &Self) {
        let parts = |run: Run| {
            other.outside(run.start..run.end).into_iter().map(move |part| run.clipped(&part))
        };
        let runs = std::mem::take(&mut self.0).into_iter().flat_map(parts);
        runs.for_each(|run| self.add(run));
    }

    fn runs_in(&self, range: Range<Offset>) -> impl Iterator<Item = Run> {
        let later = &self.0[self.0.partition_point(|run| run.end <= range.start)..];
        later.iter().map(move |run| run.clipped(&range)).take_while(|run| run.len() > 0)
    }

    /// How many of its offsets lie in a range.
    pub fn count(&self, range: Range<Offset>) -> u64 {
        self.runs_in(range).fold(0, |sum, run| run.count.saturating_add(sum))
    }

    /// The parts of a range that have any of its offsets.
    pub fn within(&self, range: Range<Offset>) -> impl Iterator<Item = Range<Offset>> {
        self.runs_in(range).map(|run| run.start..run.end)
    }

    /// The parts of a range that are not known to be in the set.
    pub fn outside(&self, range: Range<Offset>) -> Vec<Range<Offset>> {
        let (mut parts, mut from) = (Vec::new(), range.start);
        for run in self.runs_in(range.clone()).filter(|run| run.is_exact()) {
            parts.push(std::mem::replace(&mut from, run.end)..run.start);
        }
        parts.push(from..range.end);
        parts.retain(|part| !part.is_empty());
        parts
    }

    /// The first offset from `offset` on that is not known to be in the set.
    pub fn skip(&self, offset: Offset) -> Offset {
        let next = self.runs_in(offset..Offset(u64::MAX)).next();
        next.filter(|run| run.start == offset && run.is_exact()).map_or(offset, |run| run.end)
    }

    /// Forgets the runs that have no offset from `offset` on.
    pub fn forget_below(&mut self, offset: Offset) {
        self.0.drain(..self.0.partition_point(|run| run.end <= offset));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const ALL: Range<Offset> = Offset(0)..Offset(u64::MAX);

    #[test]
    fn a_small_set_agrees_with_a_plain_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut set, mut plain) = (OffsetSet::default(), BTreeSet::new());
            for _ in 0..20 {
                let start = rng.u64(..100);
                let end = start + rng.u64(..6);
                set.insert(Offset(start)..Offset(end));
                plain.extend(start..end);
            }
            let (mut other, start) = (OffsetSet::default(), rng.u64(..100));
            other.insert(Offset(start)..Offset(start + 4));
            set.subtract(&other);
            plain.retain(|it| !(start..start + 4).contains(it));
            let (from, to) = (rng.u64(..50), rng.u64(50..120));
            let range = Offset(from)..Offset(to);
            assert_eq!(set.count(range.clone()), plain.range(from..to).count() as u64);
            assert_eq!(Some(set.skip(Offset(from)).0), (from..).find(|it| !plain.contains(it)));
            let outside = set.outside(range).into_iter().flat_map(|it| it.start.0..it.end.0);
            assert!(outside.eq((from..to).filter(|it| !plain.contains(it))));
        }
    }

    #[test]
    fn a_large_set_keeps_its_count_and_its_newest_offsets_and_claims_no_other() {
        let mut set = OffsetSet::default();
        (0..100_000).for_each(|nth| set.insert(Offset(3 * nth)..Offset(3 * nth + 2)));
        assert!(set.0.len() <= MAX_RUNS);
        assert_eq!(set.count(ALL), 200_000);
        assert_eq!(set.skip(Offset(299_700)), Offset(299_702));
        assert!((0..100_000).all(|nth| set.skip(Offset(3 * nth + 2)) == Offset(3 * nth + 2)));

        let copy = set.clone();
        set.extend_from(&copy, Offset::ZERO);
        assert_eq!(set, copy);
    }
}
