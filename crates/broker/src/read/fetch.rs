//! Reading stored batches from many partitions at once, for clients that decode them themselves.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lowwater_access::Right;
use lowwater_partition::{Aborted, Bounds, Partition, ReadError};
use lowwater_record::{BatchBuilder, Compression, Offset, place};
use lowwater_segment::{ReadLimit, Run};

use super::{Horizon, Position, Reads, explain_read_error, likely_bytes};
use crate::wait::Wait;
use crate::{Charge, Error, Isolation, Topic};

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
    pub last_stable: Offset,
    /// Under `ReadCommitted`, the transactions in `bytes` that the reader must pass over.
    pub aborted: Vec<Aborted>,
    has_more: bool,
}

const NO_LEADER_EPOCH: i32 = -1;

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

    fn fetched(&self, run: Run, aborted: Vec<Aborted>, horizon: Horizon) -> Fetched {
        let (last_stable, Bounds { low, high }) =
            (self.partition.last_stable_offset(), self.partition.bounds());
        let has_more = run.next_offset < horizon.until;
        Fetched { bytes: run.bytes, low, high, last_stable, aborted, has_more }
    }

    /// A reply with no records. Does no I/O.
    fn look(&self, horizon: Horizon) -> Result<Fetched, Error> {
        let next_offset = Position::Exactly(self.offset).checked_in(&self.partition)?;
        Ok(self.fetched(Run { bytes: Bytes::new(), next_offset }, Vec::new(), horizon))
    }

    /// Blocks on the disk if there is room and anything to read. The first part that has records
    /// brings the reply's `charge`, and gives a whole batch whatever its size.
    async fn read(
        &self,
        horizon: Horizon,
        room: usize,
        charge: Option<&mut Charge>,
    ) -> Result<Fetched, Error> {
        let (partition, at, idle) = (&self.partition, self.offset, self.look(horizon)?);
        let (max_bytes, is_first) = (self.max_bytes.min(room), charge.is_some());
        if !idle.has_more || (!is_first && max_bytes == 0) {
            return Ok(idle);
        }
        let limit = ReadLimit { max_bytes, max_batch_bytes: room, ..ReadLimit::NONE };
        let read = match charge {
            Some(charge) => horizon.read_charged(partition, at, limit, charge, 0).await,
            None => horizon.read(partition, at, limit).await,
        };
        match read {
            Ok((mut run, aborted)) if is_first || run.bytes.len() <= max_bytes => {
                if is_first && run.bytes.is_empty() && run.next_offset > at {
                    run.bytes = empty_batch_before(run.next_offset);
                }
                Ok(self.fetched(run, aborted, horizon))
            }
            Ok(_) => Ok(idle),
            Err(ReadError::TooLarge { .. }) if !is_first => Ok(idle),
            Err(error) => Err(explain_read_error(error, partition, at)),
        }
    }
}

/// A Kafka client moves on only past a batch. This takes it over offsets that have none, such as
/// markers that the low-water mark has passed.
fn empty_batch_before(next_offset: Offset) -> Bytes {
    let mut batch = BatchBuilder::with_capacity(0).finish(Compression::None);
    place(&mut batch, Offset(next_offset.0 - 1), NO_LEADER_EPOCH);
    batch.freeze()
}

async fn read_all(
    parts: Arc<[FetchPart]>,
    horizons: Arc<[Horizon]>,
    max_bytes: usize,
    charge: &mut Charge,
) -> Result<Vec<Result<Fetched, Error>>, Error> {
    let (mut results, mut taken) = (Vec::with_capacity(parts.len()), 0);
    for (part, horizon) in parts.iter().zip(&*horizons) {
        let charge = (taken == 0).then_some(&mut *charge);
        match part.read(*horizon, max_bytes.saturating_sub(taken), charge).await {
            Err(error @ Error::NeedsMemory { .. }) => return Err(error),
            result => results.push(result.inspect(|fetched| taken += fetched.bytes.len())),
        }
    }
    Ok(results)
}

/// How many more bytes a reply should wait for. With an error it waits for none.
fn missing_bytes(results: &[Result<Fetched, Error>], min_bytes: usize) -> usize {
    let left = |missing: usize, result: &Result<Fetched, Error>| match result {
        Ok(fetched) if !fetched.has_more => missing.saturating_sub(fetched.bytes.len()),
        _ => 0,
    };
    results.iter().fold(min_bytes, left)
}

impl Reads {
    /// Reads each part in turn, waiting for `min_bytes`. Gives a result for each.
    pub async fn fetch(
        &self,
        mut parts: Vec<FetchPart>,
        options: FetchOptions,
    ) -> Vec<Result<Fetched, Error>> {
        let refused =
            self.user.take_refused(Right::Read, &mut parts, |it| it.partition.topic_name());
        // As with any error, the reply does not wait.
        let wait = if refused.is_empty() { options.wait } else { Duration::ZERO };
        refused.among(self.fetch_allowed(parts, FetchOptions { wait, ..options }).await)
    }

    async fn fetch_allowed(
        &self,
        parts: Vec<FetchPart>,
        options: FetchOptions,
    ) -> Vec<Result<Fetched, Error>> {
        let parts: Arc<[FetchPart]> = parts.into();
        let appended_bytes =
            || parts.iter().map(|part| part.partition.appended_bytes()).sum::<u64>();
        let watchers = || parts.iter().map(|part| part.partition.watchers());
        let mut wait = Wait::new(&self.stop, &self.user, options.wait);
        let mut is_last_look = false;
        loop {
            wait.watch(watchers());
            let appended_before = appended_bytes();
            let results = self.read_parts(&parts, options).await;
            let missing = missing_bytes(&results, options.min_bytes) as u64;
            if missing == 0 || is_last_look || options.wait.is_zero() {
                return results;
            }
            let is_held_back = results.iter().flatten().any(|it| it.last_stable < it.high);
            // A long poll uses no memory.
            drop(results);
            // Reading again is pointless until enough has been appended, or a marker may show more.
            loop {
                is_last_look = !wait.changed().await;
                wait.watch(watchers());
                let has_enough = is_held_back || appended_bytes() - appended_before >= missing;
                let has_failed =
                    || parts.iter().any(|it| it.partition.check_readable(it.offset).is_err());
                if is_last_look
                    || has_enough
                    || has_failed()
                    || self.user.check_signed_in().is_err()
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
        if let Err(revoked) = self.user.check_signed_in() {
            return vec![Err(revoked); parts.len()];
        }
        let horizons =
            self.scanner.horizons(parts.iter().map(|part| &part.partition), options.isolation);
        let idle = Vec::from_iter(parts.iter().zip(&horizons).map(|(part, end)| part.look(*end)));
        if !idle.iter().flatten().any(|fetched| fetched.has_more) {
            return idle;
        }
        let asked = parts.iter().fold(0, |sum, it| it.max_bytes.saturating_add(sum));
        let likely =
            |it: &FetchPart| likely_bytes(&it.partition, it.offset, usize::MAX).min(it.max_bytes);
        let allowed =
            self.scanner.allow(options.max_bytes.min(asked), 1, || parts.iter().map(likely).sum());
        // An empty reply is no error to these clients: they ask again.
        let Ok((charge, max_bytes)) = allowed.await else { return idle };
        let (parts, horizons) = (parts.clone(), Arc::<[_]>::from(horizons));
        let read = self.scanner.run_charged(charge, move |charge| {
            Box::pin(read_all(parts.clone(), horizons.clone(), max_bytes, charge))
        });
        let Ok((mut results, charge)) = read.await else { return idle };
        charge.attach_all(results.iter_mut().flatten().map(|it| &mut it.bytes).collect());
        results
    }
}
