//! Gaps in a producer's sequence, where other nodes take its batches too.
//!
//! After a timeout or a change of leader, a batch may arrive before the retry of the one ahead of
//! it. Told that it is out of order, librdkafka takes a new epoch and sends everything unanswered
//! again under that, and so stores twice what was stored already. So a gap first gets an error that
//! clients just retry in order. A gap that is real comes again.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};

use lowwater_broker::{Error, ProduceError};

const REMEMBERED: usize = 1024;

/// The topic, the partition's number, the sequence that was next, and the one that came.
type Gap = (String, i32, i32, i32);

/// The gaps that one connection has been told to retry.
#[derive(Default)]
pub(crate) struct Gaps(Mutex<VecDeque<Gap>>);

impl Gaps {
    /// Whether the error is a gap that may yet close, and that this connection meets for the first time.
    pub(crate) fn is_new(&self, (topic, partition): (&str, i32), error: &Error) -> bool {
        let &Error::Produce(ProduceError::OutOfOrderSequence {
            expected,
            found,
            may_be_early: true,
        }) = error
        else {
            return false;
        };
        let mut gaps = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let gap = (topic.to_owned(), partition, expected, found);
        let is_new = !gaps.contains(&gap);
        if is_new {
            gaps.truncate(REMEMBERED - 1);
            gaps.push_front(gap);
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_same_gap_is_new_once_in_each_topic() {
        let (gaps, error) = (
            Gaps::default(),
            Error::Produce(ProduceError::OutOfOrderSequence {
                expected: 0,
                found: 1,
                may_be_early: true,
            }),
        );
        let verdicts = ["a", "b", "a"].map(|topic| gaps.is_new((topic, 0), &error));
        assert_eq!(verdicts, [true, true, false]);
    }
}
