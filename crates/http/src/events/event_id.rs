//! The id of an event in one partition's stream: `OFFSET@HISTORY`.
//!
//! A stream that is resumed goes on after that offset, so `-1` is the place before offset 0.

use std::fmt;

use lowwater_broker::{History, Offset};

use crate::problem::Result;
use crate::request::Input;

pub const LAST_EVENT_ID: &str = "last-event-id";

pub struct EventId {
    /// Where a stream that is resumed with it begins.
    pub next: Offset,
    pub history: History,
}

impl EventId {
    /// For sizing a buffer.
    pub const USUAL_BYTES: usize = 28;

    /// Where to resume a partition whose history this is. A plain offset counts in any history.
    pub fn resume(id: &Input<'_>, history: History) -> Result<Offset> {
        let refuse = || id.refuse("the id of an event from this partition, or an offset");
        let (offset, kept) = match id.text().split_once('@') {
            Some((offset, kept)) => (offset, kept.parse().map_err(|_| refuse())?),
            None => (id.text(), history),
        };
        let next = offset.parse::<i64>().ok().and_then(|it| 1_u64.checked_add_signed(it));
        let next = next.ok_or_else(refuse)?;
        history.admit(kept)?;
        Ok(Offset(next))
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.next.0.checked_sub(1) {
            Some(offset) => write!(f, "{offset}@{}", self.history),
            None => write!(f, "-1@{}", self.history),
        }
    }
}
