//! Where the low-water mark is, and why each range below it went.

use std::ops::Range;

use lowwater_record::Offset;
use lowwater_retention::{Cut, Reason};
use serde::{Deserialize, Serialize};

/// Past this many changes of reason, an old range that no group stands in joins the next.
const MAX_RANGES: usize = 128;

/// Offsets that were removed, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Removal {
    pub offsets: Range<Offset>,
    pub by: Reason,
}

/// The moves of the mark, oldest first. Neighbours have different reasons.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Marks(Vec<Cut>);

impl Marks {
    /// The first offset that can still be read.
    pub(crate) fn low(&self) -> Offset {
        self.0.last().map_or(Offset::ZERO, |cut| cut.offset)
    }

    /// Raises the mark, and says whether it moved. `readers` are the groups' offsets.
    pub(crate) fn raise(&mut self, cut: Cut, readers: &[Offset]) -> bool {
        if cut.offset <= self.low() {
            return false;
        }
        self.0.pop_if(|last| last.by == cut.by);
        self.0.push(cut);
        if self.0.len() > MAX_RANGES {
            let is_unread =
                |removal: Removal| readers.iter().any(|at| removal.offsets.contains(at));
            let spare = self.since(Offset::ZERO).take(MAX_RANGES).position(|it| !is_unread(it));
            self.0.remove(spare.unwrap_or(0));
        }
        true
    }

    /// What was removed from `offset` on.
    pub(crate) fn since(&self, mut offset: Offset) -> impl Iterator<Item = Removal> {
        let later = &self.0[self.0.partition_point(|cut| cut.offset <= offset)..];
        later.iter().map(move |cut| Removal {
            offsets: std::mem::replace(&mut offset, cut.offset)..cut.offset,
            by: cut.by,
        })
    }
}
