//! What a shard remembers of requests that carried a key, so that a retry gets the first reply.
//!
//! The records are packed into pages, so that a checkpoint copies none and an old page goes whole:
//!
//! ```text
//! key u128 | fingerprint u64 | count u32 | count × (topic u32, partitions u32, partition u32, offset u64)
//! ```

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use lowwater_record::{Offset, Uptime};
use serde::{Deserialize, Serialize};

use crate::ShardId;
use crate::known_keys::{KnownKeys, Place};

/// Ten minutes are promised, and they count from a reply that comes after the command's time.
const KEEP_FOR: Duration = Duration::from_secs(11 * 60);
const PAGE_BYTES: usize = 64 << 10;
const PAGE_SPAN: Duration = Duration::from_secs(60);

/// Names a request that may be repeated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestKey {
    /// A hash of who sent it, and of the key that they chose.
    pub id: u128,
    /// A hash of what it asks for.
    pub fingerprint: u64,
}

/// Where one partition's share of a request went: enough to route its records again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Landing {
    /// Which of the request's topics, in their order of appearance.
    pub topic: u32,
    /// How many partitions that topic had.
    pub partition_count: u32,
    pub partition: u32,
    pub base_offset: Offset,
}

/// A request's key, and where its records in one shard went.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdempotencyRecord {
    pub key: RequestKey,
    /// One for each append, in order. Apply fills in the offsets.
    pub landings: Vec<Landing>,
}

impl IdempotencyRecord {
    fn write(&self, page: &mut BytesMut) {
        page.put_u128(self.key.id);
        page.put_u64(self.key.fingerprint);
        page.put_u32(self.landings.len() as u32);
        for landing in &self.landings {
            [landing.topic, landing.partition_count, landing.partition]
                .into_iter()
                .for_each(|n| page.put_u32(n));
            page.put_u64(landing.base_offset.0);
        }
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let key =
            RequestKey { id: bytes.try_get_u128().ok()?, fingerprint: bytes.try_get_u64().ok()? };
        let count = bytes.try_get_u32().ok()?;
        let mut landing = || {
            let [topic, partition_count, partition] = [(); 3].map(|()| bytes.try_get_u32().ok());
            let base_offset = Offset(bytes.try_get_u64().ok()?);
            Some(Landing {
                topic: topic?,
                partition_count: partition_count?,
                partition: partition?,
                base_offset,
            })
        };
        Some(Self { key, landings: (0..count).map(|_| landing()).collect::<Option<_>>()? })
    }
}

#[derive(Clone, Default)]
pub(crate) struct Page<B> {
    pub(crate) bytes: B,
    pub(crate) count: usize,
    pub(crate) first_at: Uptime,
    pub(crate) last_at: Uptime,
}

/// Each idempotency record's key, and its position in the page.
fn entries(page: &[u8]) -> impl Iterator<Item = (u128, u32)> {
    let mut rest = page;
    std::iter::from_fn(move || {
        let position = (page.len() - rest.len()) as u32;
        Some((IdempotencyRecord::read(&mut rest)?.key.id, position))
    })
}

#[derive(Clone, Default)]
pub(crate) struct IdempotencyRecords {
    pub(crate) sealed: VecDeque<Page<Bytes>>,
    pub(crate) open: Page<BytesMut>,
    /// The number of the first sealed page.
    pub(crate) first_page: u32,
    pub(crate) index: Arc<KnownKeys>,
    pub(crate) shard: u16,
}

impl IdempotencyRecords {
    fn pages(&self) -> impl Iterator<Item = &[u8]> {
        self.sealed.iter().map(|page| &page.bytes[..]).chain([&self.open.bytes[..]])
    }

    /// Enters them in the node's index, which a snapshot leaves out.
    pub(crate) fn join(&mut self, index: &Arc<KnownKeys>, shard: ShardId) {
        (self.index, self.shard) = (index.clone(), shard.0);
        for (nth, bytes) in (0..).zip(self.pages()) {
            let page = self.first_page.wrapping_add(nth);
            for (id, position) in entries(bytes) {
                index.insert(id, Place { shard: shard.0, page, position });
            }
        }
    }

    /// Takes them out of the node's index.
    pub(crate) fn leave(&self) {
        self.pages().flat_map(entries).for_each(|(id, _)| self.index.remove(id, self.shard));
    }

    pub(crate) fn get(&self, id: u128) -> Option<IdempotencyRecord> {
        let Place { page: number, position, .. } = self.index.get(id, self.shard)?;
        let page = self.sealed.get(number.wrapping_sub(self.first_page) as usize);
        IdempotencyRecord::read(
            &mut page.map_or(&self.open.bytes[..], |page| &page.bytes).get(position as usize..)?,
        )
    }

    pub(crate) fn insert(&mut self, idempotency_record: &IdempotencyRecord, now: Uptime) {
        if self.open.count == 0 {
            self.open.first_at = now;
        }
        let page = self.first_page.wrapping_add(self.sealed.len() as u32);
        let position = self.open.bytes.len() as u32;
        self.index.insert(idempotency_record.key.id, Place { shard: self.shard, page, position });
        idempotency_record.write(&mut self.open.bytes);
        (self.open.count, self.open.last_at) = (self.open.count.saturating_add(1), now);
    }

    /// Seals the open page if it is large or old, and drops the pages whose time is up.
    pub(crate) fn expire(&mut self, now: Uptime) {
        if self.open.bytes.len() >= PAGE_BYTES
            || (self.open.count > 0 && now.since(self.open.first_at) >= PAGE_SPAN)
        {
            let Page { bytes, count, first_at, last_at } = std::mem::take(&mut self.open);
            self.sealed.push_back(Page {
                bytes: Bytes::copy_from_slice(&bytes),
                count,
                first_at,
                last_at,
            });
        }
        while let Some(page) = self.sealed.pop_front_if(|page| now.since(page.last_at) >= KEEP_FOR)
        {
            entries(&page.bytes).for_each(|(id, _)| self.index.remove(id, self.shard));
            self.first_page = self.first_page.wrapping_add(1);
        }
    }

    /// How many idempotency records would be left if a command came now.
    pub(crate) fn len_at(&self, now: Uptime) -> usize {
        let pages = self
            .sealed
            .iter()
            .map(|page| (page.last_at, page.count))
            .chain([(self.open.last_at, self.open.count)]);
        pages
            .skip_while(|(last_at, _)| now.since(*last_at) >= KEEP_FOR)
            .fold(0, |sum, (_, count)| count.saturating_add(sum))
    }
}
