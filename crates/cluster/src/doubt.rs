//! A node whose journal ended in bad bytes cannot tell a torn write, which it never acknowledged, from
//! damage to one that it did. So it may have forgotten entries that a majority counts on
//! (Alagappan and others, "Protocol-aware recovery for consensus-based storage", FAST 2018).
//!
//! - Its votes are not in doubt, since each is vouched for before it is given. So it takes entries
//!   from a leader as ever.
//! - For each shard it learns a *floor*, which no log that lacks such an entry reaches: where the log
//!   of a leader ends, or else the latest end among all the other voters.
//! - It votes only for a candidate that reaches the floor, and stands only once it does so itself.
//!
//! After a power cut all may be in doubt. They resolve it among themselves, once all have answered.

use lowwater_state::LogId;
use parking_lot::Mutex;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Sound,
    FloorUnknown,
    Below(Option<LogId>),
}

/// Whether one shard's log can be counted on.
pub(crate) struct Doubt(Mutex<Standing>);

impl Doubt {
    pub(crate) fn new(is_in_doubt: bool) -> Self {
        Self(Mutex::new(if is_in_doubt { Standing::FloorUnknown } else { Standing::Sound }))
    }

    /// The other nodes have told where the floor is, and this node's log ends at `last`.
    pub(crate) fn set_floor(&self, floor: Option<LogId>, last: Option<LogId>) {
        *self.0.lock() = if last >= floor { Standing::Sound } else { Standing::Below(floor) };
    }

    pub(crate) fn is_resolved(&self) -> bool {
        *self.0.lock() == Standing::Sound
    }

    /// Whether a candidate whose log ends here has all that this node may have forgotten.
    pub(crate) fn is_covered_by(&self, last: Option<LogId>) -> bool {
        match *self.0.lock() {
            Standing::Sound => true,
            Standing::FloorUnknown => false,
            Standing::Below(floor) => last >= floor,
        }
    }
}
