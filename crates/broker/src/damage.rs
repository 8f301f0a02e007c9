//! Stored bytes that cannot be read, in terms that let a reader get past them.

use std::path::PathBuf;
use std::sync::Arc;

use lowwater_partition::{Partition, ReadError};
use lowwater_record::Offset;
use lowwater_segment::{ReadLimit, SegmentError};

/// A range of offsets that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "offsets {from} to {} of {topic}/{partition} cannot be read: {} is damaged ({fault}); \
     restore the file from a backup, see `lowwater repair`, or give them up and read on from \
     offset {resume_at}",
    resume_at.0.saturating_sub(1),
    file.display()
)]
pub struct Damage {
    pub topic: Arc<str>,
    pub partition: u32,
    pub file: PathBuf,
    pub from: Offset,
    /// An offset at which a read works, and before which it does not.
    pub resume_at: Offset,
    pub fault: String,
}

fn is_unreadable(partition: &Partition, offset: Offset) -> bool {
    let one_batch = ReadLimit { max_bytes: 0, max_offsets: 1, ..ReadLimit::NONE };
    matches!(partition.read(offset, one_batch), Err(ReadError::Segment(_)))
}

/// Finds where reads work again by trying them, since a damaged batch cannot say where it ends.
/// A read scans from an index entry, so sound batches just after it are out of reach too.
fn resume_after(partition: &Partition, mut bad: Offset) -> Offset {
    let (high, mut step) = (partition.bounds().high, 1);
    let mut good = loop {
        let next = (bad + step).min(high);
        if next == high || !is_unreadable(partition, next) {
            break next;
        }
        (bad, step) = (next, step * 2);
    };
    while bad + 1 < good {
        let middle = Offset(bad.0.midpoint(good.0));
        if is_unreadable(partition, middle) { bad = middle } else { good = middle }
    }
    good
}

impl Damage {
    /// The extent of what made a read at `read_at` fail. Blocks on the disk.
    pub(crate) fn measure(
        partition: &Partition,
        read_at: Offset,
        error: &SegmentError,
    ) -> Option<Self> {
        let (file, from, fault) = match error {
            SegmentError::Damaged { path, position, offset, fault } => {
                (path.clone(), *offset, format!("at byte {position}: {fault}"))
            }
            SegmentError::Io { path, source, .. } => (path.clone(), read_at, source.to_string()),
            _ => return None,
        };
        let resume_at = resume_after(partition, from.max(read_at).max(partition.bounds().low));
        let (topic, partition) = (partition.topic_name().clone(), partition.id().index);
        Some(Self { topic, partition, file, from, resume_at, fault })
    }
}
