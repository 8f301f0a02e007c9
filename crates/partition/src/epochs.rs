//! Which leader epoch each offset was appended under. A client uses this to learn that offsets it
//! has read were lost in a crash, and given out again.

use lowwater_record::Offset;
use serde::{Deserialize, Serialize};

use crate::{Partition, PartitionSnapshot};

/// Each epoch under which something was appended, with its first offset.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Epochs(Vec<(i32, Offset)>);

impl Epochs {
    pub(crate) fn note_append(&mut self, epoch: i32, offset: Offset) {
        if self.0.last().is_none_or(|(last, _)| *last < epoch) {
            self.0.push((epoch, offset));
        }
    }

    fn at(&self, offset: Offset) -> Option<i32> {
        self.0.iter().rfind(|(_, start)| *start <= offset).map(|(epoch, _)| *epoch)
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
        state.ledger.epochs.at(offset).filter(|_| offset < state.bounds().high)
    }

    /// Whether another node has other records at the same offsets. Two logs that have one offset from
    /// one leader are alike up to there.
    pub fn contradicts(&self, theirs: &PartitionSnapshot) -> bool {
        let shared = self.bounds().high.min(theirs.active.next_offset());
        let last = shared.0.checked_sub(1).map(Offset);
        let epochs = last.and_then(|last| self.epoch_at(last).zip(theirs.ledger.epochs.at(last)));
        epochs.is_some_and(|(ours, theirs)| ours != theirs)
    }

    /// The offset after the last that was appended under `epoch` or an earlier one.
    pub fn end_of_epoch(&self, epoch: i32) -> Offset {
        let state = self.state.read();
        let later = state.ledger.epochs.0.iter().find(|(later, _)| *later > epoch);
        later.map_or(state.bounds().high, |(_, start)| *start)
    }
}
