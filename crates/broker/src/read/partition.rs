//! Reading one partition, as records or as stored batches.

use std::sync::Arc;

use bytes::Bytes;
use lowwater_partition::{Bounds, Partition};
use lowwater_record::Offset;

use super::chunk::Room;
use super::start::Position;
use crate::{Broker, Chunk, Error, ReadOptions, Start};

/// Records of one partition, and its marks.
pub struct PartitionPage {
    pub chunk: Chunk,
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

impl Broker {
    /// Waits until there is something at `position`. False if the time ran out first.
    async fn await_records(
        &self,
        partition: &Arc<Partition>,
        position: Position,
        wait: &mut crate::wait::Wait<'_>,
    ) -> Result<bool, Error> {
        while !position.is_behind(partition)? {
            wait.watch([partition.watchers()]);
            if !position.is_behind(partition)? && !wait.changed().await {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Reads records from one partition.
    pub async fn read_partition(
        &self,
        topic: &str,
        partition: u32,
        start: Start,
        options: ReadOptions,
    ) -> Result<PartitionPage, Error> {
        let partition = self.topic(topic)?.partition(partition)?.clone();
        let mut position = self.locate(&partition, start).await?;
        let mut wait = self.wait(options.wait);
        let chunk = loop {
            let offset = position.offset_in(&partition);
            if !self.await_records(&partition, position, &mut wait).await? {
                break Chunk::empty(&partition, offset);
            }
            let source = partition.clone();
            let read = move || Chunk::read(&source, position, &mut Room::new(options));
            let chunk = self.store().environment().blocking(read).await?;
            if !chunk.is_empty() {
                break chunk;
            }
            position = Position::Exactly(chunk.next_offset);
        };
        let Bounds { low, high } = partition.bounds();
        Ok(PartitionPage { chunk, low, high })
    }

    /// Reads stored batches from one partition, without decoding them.
    pub async fn read_batches(
        &self,
        topic: &str,
        partition: u32,
        start: Start,
        options: ReadOptions,
    ) -> Result<BatchPage, Error> {
        let partition = self.topic(topic)?.partition(partition)?.clone();
        let position = self.locate(&partition, start).await?;
        let (mut bytes, mut next_offset) = (Bytes::new(), position.offset_in(&partition));
        if self.await_records(&partition, position, &mut self.wait(options.wait)).await? {
            let source = partition.clone();
            let limit = Room::new(options).limit(partition.bounds().high);
            let read = move || position.read(&source, |offset| source.read(offset, limit));
            let run = self.store().environment().blocking(read).await?;
            (bytes, next_offset) = (run.bytes, run.next_offset);
        }
        let Bounds { low, high } = partition.bounds();
        Ok(BatchPage { bytes, next_offset, low, high })
    }
}
