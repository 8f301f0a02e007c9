//! Remembers where each key was last written behind an open transaction.
//!
//! Without this, every read of a key would go through all that was appended since the transaction
//! began. It is only a hint: whoever follows it checks the record that it names.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};
use std::ops::ControlFlow;

use lowwater_partition::Partition;
use lowwater_record::{Offset, Record};

use crate::read::{Fate, Horizon, Unstable};
use crate::{Charge, Error};

/// About 9 MB. With more keys than this, readers go through the log.
const MAX_KEYS: usize = 400_000;

#[derive(Default)]
pub(super) struct RecentKeys {
    /// By the hash of the key.
    last_written: HashMap<u64, Offset>,
    /// The greatest last stable offset that a reader has brought. The index answers for all below
    /// it, also to a reader that looked at the log earlier.
    stable: Offset,
    /// The first offset that it has not seen.
    next: Offset,
}

/// What became of a key in the unstable end of its partition.
pub(super) enum LastWrite {
    None,
    /// The offset of its value, or `None` for a tombstone.
    Committed(Option<Offset>),
    /// Only going through the log can tell.
    Unknown,
}

fn hash(key: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(key);
    hasher.finish()
}

impl RecentKeys {
    /// Blocks on the disk.
    pub(super) async fn last_write(
        &mut self,
        partition: &Partition,
        unstable: &Unstable,
        key: &[u8],
        charge: &mut Charge,
    ) -> Result<LastWrite, Error> {
        if !self.catch_up(partition, unstable, charge).await? {
            return Ok(LastWrite::Unknown);
        }
        let hinted = self.last_written.get(&hash(key)).filter(|it| **it >= self.stable);
        let Some(&offset) = hinted else { return Ok(LastWrite::None) };
        let confirm = |record: Record<'_>| match record.key == Some(key) {
            true => ControlFlow::Break(LastWrite::Committed(record.value.map(|_| offset))),
            false => ControlFlow::Continue(()),
        };
        let confirmed =
            unstable.only(offset).scan(partition, Fate::Committed, charge, confirm).await?;
        Ok(confirmed.unwrap_or(LastWrite::Unknown))
    }

    /// Says whether it had room for all keys.
    async fn catch_up(
        &mut self,
        partition: &Partition,
        unstable: &Unstable,
        charge: &mut Charge,
    ) -> Result<bool, Error> {
        self.stable = self.stable.max(unstable.from);
        if self.last_written.len() >= MAX_KEYS {
            self.last_written.retain(|_, offset| *offset >= self.stable);
        }
        let from = self.next.max(self.stable);
        let note = |record: Record<'_>| {
            if self.last_written.len() >= MAX_KEYS {
                return ControlFlow::Break(record.offset);
            }
            self.last_written.extend(record.key.map(|key| (hash(key), record.offset)));
            ControlFlow::Continue(())
        };
        let horizon = Horizon::unaborted_below(unstable.until);
        let full_at = horizon.scan(partition, from, charge, |_| true, note).await?;
        self.next = full_at.unwrap_or(unstable.until.max(from));
        Ok(full_at.is_none())
    }
}
