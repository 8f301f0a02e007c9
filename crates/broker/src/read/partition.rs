//! Reading one partition, as records or as stored batches.

use std::sync::Arc;

use bytes::Bytes;
use lowwater_access::Right;
use lowwater_partition::{Bounds, Partition};
use lowwater_record::Offset;
use lowwater_segment::Run;

use super::chunk::Room;
use super::horizon::{Horizon, unaborted};
use super::start::Position;
use super::{Reads, likely_bytes};
use crate::wait::Wait;
use crate::{Charge, Chunk, Error, Isolation, ReadOptions, Start};

/// Records of one partition, and its marks.
pub struct PartitionPage {
    pub chunk: Chunk,
    /// Its share of the memory budget.
    pub charge: Charge,
    pub low: Offset,
    pub high: Offset,
}

/// Whole batches as they are stored. The first may begin before the offset that was asked for.
#[derive(Clone, Debug)]
pub struct BatchPage {
    pub bytes: Bytes,
    pub next_offset: Offset,
    pub low: Offset,
    pub high: Offset,
}

/// The stored batches that would fill `room`, less those that were aborted. Blocks on the disk.
async fn read_unaborted(
    partition: Arc<Partition>,
    position: Position,
    horizon: Horizon,
    mut room: Room<'_>,
) -> Result<Run, Error> {
    let (mut run, aborted) = loop {
        let at = position.offset_in(&partition);
        let read = room.read(&partition, at, horizon).await;
        if let Some(done) = position.unless_overtaken(&partition, at, read) {
            break done?;
        }
    };
    if !aborted.is_empty() {
        run.bytes = Vec::from_iter(unaborted(run.bytes, &aborted).map(|it| it.1)).concat().into();
    }
    Ok(run)
}

impl Reads {
    /// Waits until there is something at `position`, and says how far. `None` if the time ran out.
    async fn await_records(
        &self,
        partition: &Partition,
        position: Position,
        isolation: Isolation,
        wait: &mut Wait<'_>,
    ) -> Result<Option<Horizon>, Error> {
        loop {
            self.user.check_signed_in()?;
            wait.watch([partition.watchers()]);
            let horizon = self.scanner.horizon(partition, isolation);
            if position.is_behind(partition, horizon)? {
                return Ok(Some(horizon));
            }
            if !wait.changed().await {
                return Ok(None);
            }
        }
    }

    /// Reads records from one partition.
    pub(crate) async fn partition(
        &self,
        topic: &str,
        partition: u32,
        start: Start,
        options: ReadOptions,
    ) -> Result<PartitionPage, Error> {
        let partition =
            self.cache.get(&self.user, Right::Read, topic)?.partition(partition)?.clone();
        let mut position = self.scanner.locate(&partition, start, options.isolation).await?;
        let mut wait = Wait::new(&self.stop, &self.user, options.wait);
        let (chunk, charge) = loop {
            let offset = position.offset_in(&partition);
            let horizon =
                self.await_records(&partition, position, options.isolation, &mut wait).await?;
            let Some(horizon) = horizon else {
                break (Chunk::empty(&partition, offset), Charge::default());
            };
            let likely = || likely_bytes(&partition, offset, options.max_records);
            let (charge, options) = self.scanner.allow_page(options, likely).await?;
            let source = partition.clone();
            let read = self.scanner.run_charged(charge, move |charge| {
                let (source, mut room) = (source.clone(), Room::new(options, charge));
                Box::pin(async move { Chunk::read(&source, position, horizon, &mut room).await })
            });
            let (chunk, charge) = read.await?;
            if !chunk.is_empty() {
                break (chunk, charge);
            }
            position = Position::Exactly(chunk.next_offset);
        };
        let Bounds { low, high } = partition.bounds();
        Ok(PartitionPage { chunk, charge, low, high })
    }

    /// Reads stored batches from one partition, without decoding them.
    pub async fn batches(
        &self,
        topic: &str,
        partition: u32,
        start: Start,
        options: ReadOptions,
    ) -> Result<BatchPage, Error> {
        let partition =
            self.cache.get(&self.user, Right::Read, topic)?.partition(partition)?.clone();
        let position = self.scanner.locate(&partition, start, options.isolation).await?;
        let (mut bytes, mut next_offset) = (Bytes::new(), position.offset_in(&partition));
        let mut wait = Wait::new(&self.stop, &self.user, options.wait);
        if let Some(horizon) =
            self.await_records(&partition, position, options.isolation, &mut wait).await?
        {
            let likely = || likely_bytes(&partition, next_offset, options.max_records);
            let (charge, max_bytes) = self.scanner.allow(options.max_bytes, 1, likely).await?;
            let options = ReadOptions { max_bytes, ..options };
            let source = partition.clone();
            let read = self.scanner.run_charged(charge, move |charge| {
                Box::pin(read_unaborted(
                    source.clone(),
                    position,
                    horizon,
                    Room::new(options, charge),
                ))
            });
            let (run, charge) = read.await?;
            (bytes, next_offset) = (charge.attach(run.bytes), run.next_offset);
        }
        let Bounds { low, high } = partition.bounds();
        Ok(BatchPage { bytes, next_offset, low, high })
    }
}
