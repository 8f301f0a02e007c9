//! Telling that a data directory was put back from an earlier run of its node.
//!
//! Each start draws an epoch, and the directory keeps those of its last starts. Every node notes the
//! last epoch at which it met each other. Two nodes compare these whenever one connects, before any
//! vote or entry passes: a directory that does not know a start that the other saw is an old copy.

use serde::{Deserialize, Serialize};

const REMEMBERED_STARTS: usize = 256;

/// The epochs of a directory's last starts, oldest first.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Lineage(Vec<u64>);

impl Lineage {
    /// That of the latest start.
    pub(crate) fn epoch(&self) -> u64 {
        self.0.last().copied().unwrap_or(0)
    }

    /// Adds a start. It goes by the clock too, so that an old copy does not draw the same again.
    pub(crate) fn extend(&mut self, now_ms: u64) {
        self.0.push(self.epoch().saturating_add(1).max(now_ms));
        self.0.drain(..self.0.len().saturating_sub(REMEMBERED_STARTS));
    }

    /// Whether it has no memory of a start that it should remember.
    pub(crate) fn lacks(&self, epoch: Option<u64>) -> bool {
        epoch.is_some_and(|epoch| self.0.first() < Some(&epoch) && !self.0.contains(&epoch))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_start_that_should_be_remembered_is_missed() {
        let mut lineage = Lineage::default();
        (1..=300).for_each(|start| lineage.extend(start * 10));
        let seen = [None, Some(15), Some(2990), Some(3000), Some(2995), Some(3001)];
        assert_eq!(seen.map(|it| lineage.lacks(it)), [false, false, false, false, true, true]);
    }
}
