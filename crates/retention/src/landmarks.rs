//! Where a partition's bytes and ages lie within its segments, so that a cap can cut inside one.
//!
//! Caps measure back from the end of the log. So landmarks are close together there, and are thinned
//! as they fall behind: the stretch between two is at most a quarter of all that has come since, in
//! bytes and in time. A partition has a few dozen of them.

use lowwater_record::{Offset, Timestamp};
use serde::{Deserialize, Serialize};

use crate::roll::{MIN_AGE, MIN_BYTES};

/// Thinning looks at every landmark, so it waits for this many.
const THIN_EVERY: usize = 32;

/// The start of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Offset, u64, Timestamp)", into = "(Offset, u64, Timestamp)")]
pub struct Landmark {
    pub offset: Offset,
    /// All that was appended to the partition before it.
    pub bytes_before: u64,
    pub appended_at: Timestamp,
}

impl From<(Offset, u64, Timestamp)> for Landmark {
    fn from((offset, bytes_before, appended_at): (Offset, u64, Timestamp)) -> Self {
        Self { offset, bytes_before, appended_at }
    }
}

impl From<Landmark> for (Offset, u64, Timestamp) {
    fn from(it: Landmark) -> Self {
        (it.offset, it.bytes_before, it.appended_at)
    }
}

impl Landmark {
    fn bytes_since(self, earlier: Self) -> u64 {
        self.bytes_before.saturating_sub(earlier.bytes_before)
    }
}

/// A partition's landmarks, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Landmarks(Vec<Landmark>);

/// Where `x` lies from `from.0` to `to.0`, carried over to the second coordinate.
fn interpolate(from: (u64, u64), to: (u64, u64), x: u64) -> u64 {
    let [run, rise] = [to.0.saturating_sub(from.0), to.1.saturating_sub(from.1)].map(u128::from);
    let along = u128::from(x.saturating_sub(from.0)).min(run);
    from.1 + (rise * along / run.max(1)) as u64
}

fn look_up(points: &[(u64, u64)], x: u64) -> Option<u64> {
    let pair = points.windows(2).find(|pair| (pair[0].0..=pair[1].0).contains(&x))?;
    Some(interpolate(pair[0], pair[1], x))
}

impl Landmarks {
    /// Takes in the next batch, which becomes a landmark if it is far enough from the last.
    pub fn note_append(&mut self, batch: Landmark) {
        let is_near = |last: &Landmark| {
            batch.bytes_since(*last) < MIN_BYTES
                && batch.appended_at.since(last.appended_at) < MIN_AGE
        };
        if self.0.last().is_some_and(is_near) {
            return;
        }
        self.0.push(batch);
        if self.0.len().is_multiple_of(THIN_EVERY) {
            self.thin(batch);
        }
    }

    fn thin(&mut self, newest: Landmark) {
        let is_short = |from: Landmark, to: Landmark| {
            let age = newest.appended_at.since(to.appended_at);
            to.bytes_since(from) <= (newest.bytes_since(to) / 4).max(MIN_BYTES)
                && to.appended_at.since(from.appended_at) <= (age / 4).max(MIN_AGE)
        };
        let mut kept: Vec<Landmark> = Vec::new();
        for &next in &self.0 {
            if matches!(kept[..], [.., before, _] if is_short(before, next)) {
                kept.pop();
            }
            kept.push(next);
        }
        self.0 = kept;
    }

    /// The same, and then the end of the log, so that every offset lies between two.
    pub fn ending_at(&self, end: Landmark) -> Self {
        Self([&self.0[..], &[end]].concat())
    }

    /// Gives each another date. Their order must stay.
    pub fn redate(&mut self, date: impl Fn(Timestamp) -> Timestamp) {
        self.0.iter_mut().for_each(|it| it.appended_at = date(it.appended_at));
    }

    /// No record from `offset` on was appended earlier than this.
    pub fn appended_from(&self, offset: Offset) -> Option<Timestamp> {
        self.0.iter().rfind(|it| it.offset <= offset).map(|it| it.appended_at)
    }

    /// The first landmark's offset from which every record was appended later than `time`.
    pub(crate) fn first_after(&self, time: Timestamp) -> Option<Offset> {
        self.0.iter().find(|it| it.appended_at > time).map(|it| it.offset)
    }

    /// The bytes before the offsets from `from` to `to`, as points to interpolate between. Records
    /// that are older than every landmark are taken to be of one size.
    fn scale(&self, [from, to]: [Offset; 2]) -> Vec<(u64, u64)> {
        let points = Vec::from_iter(self.0.iter().map(|it| (it.offset.0, it.bytes_before)));
        let is_known = [from, to].iter().all(|offset| look_up(&points, offset.0).is_some());
        if is_known { points } else { vec![(from.0, from.0), (to.0, to.0)] }
    }

    /// About where the first `part` of the `whole` bytes of a range ends.
    pub(crate) fn divide(&self, range: [Offset; 2], part: u64, whole: u64) -> Offset {
        let scale = self.scale(range);
        let [start, end] = range.map(|offset| look_up(&scale, offset.0).unwrap_or_default());
        let inverse = Vec::from_iter(scale.into_iter().map(|(offset, bytes)| (bytes, offset)));
        look_up(&inverse, interpolate((0, start), (whole, end), part)).map_or(range[1], Offset)
    }

    /// About how many of the `whole` bytes of a range lie below `offset`.
    pub(crate) fn share_below(&self, offset: Offset, range: [Offset; 2], whole: u64) -> u64 {
        let scale = self.scale(range);
        let [start, at, end] =
            [range[0], offset, range[1]].map(|it| look_up(&scale, it.0).unwrap_or_default());
        interpolate((start, 0), (end, whole), at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A million batches, one each 10 ms. The last thousand are a hundred times as large.
    fn landmarks() -> Landmarks {
        let (mut landmarks, mut bytes) = (Landmarks::default(), 0);
        for offset in 0..1_000_000 {
            landmarks.note_append((Offset(offset), bytes, Timestamp(offset as i64 * 10)).into());
            bytes += if offset < 999_000 { 100 } else { 10_000 };
        }
        landmarks.ending_at((Offset(1_000_000), bytes, Timestamp(10_000_000)).into())
    }

    #[test]
    fn few_landmarks_find_any_age_to_within_a_quarter() {
        let landmarks = landmarks();
        assert!(landmarks.0.len() < 150, "{}", landmarks.0.len());
        for batches_back in [1000, 30_000, 900_000] {
            let time = Timestamp((1_000_000 - batches_back) * 10);
            let kept = 1_000_000 - landmarks.first_after(time).unwrap().0 as i64;
            assert!((batches_back * 3 / 4..batches_back).contains(&kept), "{kept}");
        }
    }

    #[test]
    fn a_share_of_the_bytes_is_found_among_batches_of_unlike_sizes() {
        let (all, whole) = ([Offset(0), Offset(1_000_000)], 109_900_000);
        assert_eq!(landmarks().divide(all, whole - 5_000_000, whole), Offset(999_500));
        assert_eq!(landmarks().share_below(Offset(999_500), all, whole), whole - 5_000_000);
        assert_eq!(Landmarks::default().divide(all, 1, 4), Offset(250_000));
    }
}
