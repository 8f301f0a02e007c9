//! Which leader epoch each offset was appended under. A client uses this to learn that offsets it
//! has read were lost in a crash, and given out again.

use lowwater_record::Offset;
use serde::{Deserialize, Serialize};

use crate::Partition;

/// Each epoch under which something was appended, with its first offset.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Epochs(Vec<(i32, Offset)>);

impl Epochs {
    pub(crate) fn note_append(&mut self, epoch: i32, offset: Offset) {
        if self.0.last().is_none_or(|(last, _)| *last < epoch) {
            self.0.push((epoch, offset));
        }
    }

    pub(crate) fn forget_below(&mut self, low: Offset) {
        let begun = self.0.partition_point(|(_, start)| *start <= low);
        self.0.drain(..begun.saturating_sub(1));
    }
}

impl Partition {
    /// The epoch under which an offset was appended, or `None` at the end of the log.
    pub fn epoch_at(&self, offset: Offset) -> Option<i32> {
        let state = self.state.read();
        let found = state.ledger.epochs.0.iter().rfind(|(_, start)| *start <= offset);
        found.filter(|_| offset < state.bounds().high).map(|(epoch, _)| *epoch)
    }

    /// The offset after the last that was appended under `epoch` or an earlier one.
    pub fn end_of_epoch(&self, epoch: i32) -> Offset {
        let state = self.state.read();
        let later = state.ledger.epochs.0.iter().find(|(later, _)| *later > epoch);
        later.map_or(state.bounds().high, |(_, start)| *start)
    }
}
