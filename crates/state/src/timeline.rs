//! Which history a data directory belongs to.

use std::fmt;
use std::str::FromStr;

use lowwater_record::Timestamp;
use serde::{Deserialize, Serialize};

/// The bits that a timeline passes on.
const FAMILY: u128 = u128::MAX << 64;

/// One unbroken history, in which an LSN and a segment's generation each mean one thing. A new
/// directory, a restore, a repair and a node that is detached each begin another. Written as
/// 32 hex digits, of which the first 16 are those of the timeline that it came from, if any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Timeline(pub u128);

impl Timeline {
    /// A new one, which follows `parent` if there is one.
    pub fn draw(seed: u64, now: Timestamp, parent: Option<Self>) -> Self {
        let mut seed = seed ^ fastrand::Rng::with_seed(now.0 as u64).u64(..);
        seed ^= parent.map_or(0, |parent| parent.0 as u64);
        let drawn = fastrand::Rng::with_seed(seed).u128(..);
        Self(parent.map_or(drawn, |parent| parent.0 & FAMILY | drawn & !FAMILY))
    }

    /// Whether the two have come from one data directory, by way of restores and repairs.
    pub fn is_related_to(self, other: Self) -> bool {
        self.0 & FAMILY == other.0 & FAMILY
    }
}

impl fmt::Display for Timeline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for Timeline {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_hex = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        let number = u128::from_str_radix(text, 16).ok().filter(|_| is_hex);
        number.map(Self).ok_or("a timeline is 32 hexadecimal digits")
    }
}

impl From<Timeline> for String {
    fn from(timeline: Timeline) -> Self {
        timeline.to_string()
    }
}

impl TryFrom<String> for Timeline {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}
