//! Reading all partitions of a topic through one cursor.

use std::sync::Arc;

use lowwater_access::Right;

use super::chunk::Room;
use super::{Horizon, Reads, likely_bytes};
use crate::wait::Wait;
use crate::{Charge, Chunk, Cursor, Error, Isolation, ReadOptions, Start, Topic};

/// Records of a topic. Each partition's are in order.
pub struct TopicPage {
    pub chunks: Vec<Chunk>,
    /// The reader's place before these records.
    pub start: Cursor,
    /// Its place after them.
    pub cursor: Cursor,
    /// Its share of the memory budget.
    pub charge: Charge,
}

impl TopicPage {
    fn empty(cursor: Cursor) -> Self {
        Self { chunks: Vec::new(), start: cursor.clone(), cursor, charge: Charge::default() }
    }

    /// Serves the partitions in turn, while there is room. Blocks on the disk.
    async fn read(
        topic: Arc<Topic>,
        cursor: Cursor,
        horizons: Arc<[Horizon]>,
        mut room: Room<'_>,
    ) -> Result<Self, Error> {
        let count = topic.partition_count();
        let first = cursor.turn % count;
        let mut page = Self::empty(cursor);
        for index in (first..count).chain(0..first) {
            let (position, horizon) = (page.cursor.position(index), horizons[index as usize]);
            let chunk = Chunk::read(topic.partition(index)?, position, horizon, &mut room).await?;
            page.start.advance(index, chunk.start_offset);
            page.cursor.advance(index, chunk.next_offset);
            if !chunk.is_empty() {
                page.cursor.turn = index + 1;
                page.chunks.push(chunk);
            }
            if room.is_used_up() {
                break;
            }
        }
        Ok(page)
    }
}

fn is_behind(topic: &Topic, cursor: &Cursor, horizons: &[Horizon]) -> Result<bool, Error> {
    let mut partitions = (0..).zip(&topic.partitions).zip(horizons);
    partitions.try_fold(false, |any, ((index, it), horizon)| {
        Ok(any || cursor.position(index).is_behind(it, *horizon)?)
    })
}

impl Reads {
    /// A cursor at `start` in every partition of a topic.
    pub async fn cursor(&self, topic: &str, start: Start) -> Result<Cursor, Error> {
        let topic = self.cache.get(&self.user, Right::Read, topic)?;
        let mut cursor = Cursor::earliest(self.cache.history(&topic));
        if start != Start::Earliest {
            for (index, partition) in (0..).zip(&topic.partitions) {
                cursor.advance(
                    index,
                    self.scanner
                        .locate(partition, start, Isolation::default())
                        .await?
                        .offset_in(partition),
                );
            }
        }
        Ok(cursor)
    }

    /// Reads on from a cursor.
    pub async fn topic(
        &self,
        name: &str,
        mut cursor: Cursor,
        options: ReadOptions,
    ) -> Result<TopicPage, Error> {
        let mut wait = Wait::new(&self.stop, &self.user, options.wait);
        loop {
            let topic = self.cache.get(&self.user, Right::Read, name)?;
            cursor.enter(&topic, self.cache.history(&topic))?;
            wait.watch(topic.partitions.iter().map(|partition| partition.watchers()));
            let horizons =
                Arc::<[_]>::from(self.scanner.horizons(&topic.partitions, options.isolation));
            if is_behind(&topic, &cursor, &horizons)? {
                let likely = (0..).zip(&topic.partitions).map(|(index, it)| {
                    likely_bytes(it, cursor.position(index).offset_in(it), options.max_records)
                });
                let (charge, options) = self.scanner.allow_page(options, || likely.sum()).await?;
                let read = self.scanner.run_charged(charge, move |charge| {
                    let room = Room::new(options, charge);
                    Box::pin(TopicPage::read(topic.clone(), cursor.clone(), horizons.clone(), room))
                });
                let (page, charge) = read.await?;
                if !page.chunks.is_empty() {
                    return Ok(TopicPage { charge, ..page });
                }
                cursor = page.cursor;
            } else if self.cache.is_current(&topic) && !wait.changed().await {
                return Ok(TopicPage::empty(cursor));
            }
        }
    }
}
