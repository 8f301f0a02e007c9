//! Reading stored batches from many partitions at once, for clients that decode them themselves.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lowwater_partition::{Bounds, Partition};
use lowwater_record::Offset;
use lowwater_segment::ReadLimit;

use super::Position;
use super::chunk::MAX_REPLY_BYTES;
use crate::{Broker, Error, Isolation, Topic};

/// One partition of a fetch.
#[derive(Clone)]
pub struct FetchPart {
    partition: Arc<Partition>,
    offset: Offset,
    max_bytes: usize,
}

/// The bounds of a whole fetch.
#[derive(Clone, Copy, Debug)]
pub struct FetchOptions {
    /// It waits until it has this much, or until any partition has more than it can take.
    pub min_bytes: usize,
    /// The first batch is whole even if it is larger. More than 64 MiB is taken as that.
    pub max_bytes: usize,
    pub wait: Duration,
    pub isolation: Isolation,
}

/// What one partition gave: whole batches, of which the first may begin before the offset.
#[derive(Clone, Debug)]
pub struct Fetched {
    pub bytes: Bytes,
    pub low: Offset,
    pub high: Offset,
    has_more: bool,
}

impl FetchPart {
    /// Up to `max_bytes` from `offset` of one partition.
    pub fn new(
        topic: &Topic,
        partition: u32,
        offset: Offset,
        max_bytes: usize,
    ) -> Result<Self, Error> {
        Ok(Self { partition: topic.partition(partition)?.clone(), offset, max_bytes })
    }

    fn is_behind(&self) -> Result<bool, Error> {
        Position::Exactly(self.offset).is_behind(&self.partition)
    }

    /// Blocks on the disk if there is room and anything to read.
    fn read(&self, room: usize, is_first: bool) -> Result<Fetched, Error> {
        let (until, max_bytes) = (self.partition.bounds().high, self.max_bytes.min(room));
        let (mut bytes, mut next_offset) = (Bytes::new(), self.offset);
        if self.is_behind()? && (is_first || max_bytes > 0) {
            let limit = ReadLimit { until, max_bytes, max_offsets: u64::MAX };
            let run = Position::Exactly(self.offset)
                .read(&self.partition, |at| self.partition.read(at, limit))?;
            if is_first || run.bytes.len() <= max_bytes {
                (bytes, next_offset) = (run.bytes, run.next_offset);
            }
        }
        let Bounds { low, high } = self.partition.bounds();
        Ok(Fetched { bytes, low, high, has_more: next_offset < until })
    }

    fn idle(&self) -> Result<Fetched, Error> {
        self.read(0, false)
    }
}

fn read_all(parts: &[FetchPart], max_bytes: usize) -> Vec<Result<Fetched, Error>> {
    let mut taken = 0;
    let read = |part: &FetchPart| {
        let fetched = part.read(max_bytes.saturating_sub(taken), taken == 0)?;
        taken += fetched.bytes.len();
        Ok(fetched)
    };
    parts.iter().map(read).collect()
}

/// How many more bytes a reply should wait for. With an error it waits for none.
fn missing_bytes(results: &[Result<Fetched, Error>], min_bytes: usize) -> usize {
    let left = |missing: usize, result: &Result<Fetched, Error>| match result {
        Ok(fetched) if !fetched.has_more => missing.saturating_sub(fetched.bytes.len()),
        _ => 0,
    };
    results.iter().fold(min_bytes, left)
}

impl Broker {
    /// Reads each part in turn, waiting for `min_bytes`. Gives a result for each.
    pub async fn fetch(
        &self,
        parts: Vec<FetchPart>,
        options: FetchOptions,
    ) -> Vec<Result<Fetched, Error>> {
        let parts: Arc<[FetchPart]> = parts.into();
        let appended_bytes =
            || parts.iter().map(|part| part.partition.appended_bytes()).sum::<u64>();
        let watchers = || parts.iter().map(|part| part.partition.watchers());
        let mut wait = self.wait(options.wait);
        let mut is_last_look = false;
        loop {
            wait.watch(watchers());
            let appended_before = appended_bytes();
            let results = self.read_parts(&parts, options).await;
            let missing = missing_bytes(&results, options.min_bytes) as u64;
            if missing == 0 || is_last_look || options.wait.is_zero() {
                return results;
            }
            // Reading again is pointless until enough has been appended.
            loop {
                is_last_look = !wait.changed().await;
                wait.watch(watchers());
                let has_enough = missing == 1 || appended_bytes() - appended_before >= missing;
                if is_last_look || has_enough || parts.iter().any(|part| part.is_behind().is_err())
                {
                    break;
                }
            }
        }
    }

    async fn read_parts(
        &self,
        parts: &Arc<[FetchPart]>,
        options: FetchOptions,
    ) -> Vec<Result<Fetched, Error>> {
        let idle = Vec::from_iter(parts.iter().map(FetchPart::idle));
        if !idle.iter().flatten().any(|fetched| fetched.has_more) {
            return idle;
        }
        let (parts, max_bytes) = (parts.clone(), options.max_bytes.min(MAX_REPLY_BYTES));
        self.store().environment().blocking(move || read_all(&parts, max_bytes)).await
    }
}
