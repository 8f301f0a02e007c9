//! Tells apart the logs that have had one topic's name.
//!
//! An offset is given out again after a topic is deleted and made again, and after a backup is
//! restored. So whatever a client keeps in order to come back to an offset also names a history.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use lowwater_partition::TopicId;
use lowwater_state::Timeline;
use serde::{Deserialize, Serialize};

use crate::{ConsumeError, Error};

/// One topic on one [`Timeline`]. It is the same on every node of a cluster, and
/// after a restart. Written as 16 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct History(pub(super) u64);

impl History {
    pub(crate) fn of(topic: TopicId, timeline: Timeline) -> Self {
        // Both ids are random, so folding them is as good as a hash.
        let both = topic.0 ^ timeline.0.rotate_left(32);
        Self((both >> 64) as u64 ^ both as u64)
    }

    /// Refuses a place that a reader has kept from another history than this.
    pub fn admit(self, kept: Self) -> Result<(), Error> {
        if kept == self {
            return Ok(());
        }
        Err(Error::Consume(ConsumeError::InvalidCursor {
            fault: "belongs to another topic, to a deleted one of this name, or to the time before \
                    a restore or a repair",
        }))
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for History {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        u64::from_str_radix(text, 16).map(Self)
    }
}
