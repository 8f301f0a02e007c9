//! Finding the latest committed values of one partition's keys.
//!
//! The index stops at the oldest open transaction. What has been committed behind that one is read
//! from the log and laid over the index, so a write that was acknowledged shows at once.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use lowwater_cluster::Recipient;
use lowwater_partition::Partition;
use lowwater_record::{Offset, Record};
use lowwater_table::Index;

use super::recent::LastWrite;
use super::{Indexes, Tables, home_of};
use crate::errands::{Errand, Search};
use crate::read::{Fate, Unstable};
use crate::{Charge, Error, Topic};

/// The most keys that an overlay keeps. A search that meets more goes on with another.
const MAX_OVERLAID_KEYS: usize = 20_000;
/// A key may be as long as a record, so lists and overlays end at this size as well.
const MAX_KEY_BYTES: usize = 2 << 20;

/// Keys in byte order, each with the offset of its latest value.
type Found = Vec<(Bytes, Offset)>;

/// The first `limit` of `keys`, or as many as make a [long](is_long) list.
pub(super) fn leading(
    keys: impl IntoIterator<Item = (Bytes, Offset)>,
    limit: usize,
) -> impl Iterator<Item = (Bytes, Offset)> {
    let (mut before_last, mut last) = (0, 0);
    keys.into_iter().take(limit).take_while(move |(key, _)| {
        let has_room = before_last <= MAX_KEY_BYTES;
        before_last += std::mem::replace(&mut last, key.len());
        has_room
    })
}

/// Whether a list is full without its last key, which then only shows that there are more.
pub(super) fn is_long(found: &Found) -> bool {
    found.iter().rev().skip(1).map(|(key, _)| key.len()).sum::<usize>() > MAX_KEY_BYTES
}

/// The committed changes to a search's keys that the index cannot have yet.
#[derive(Default)]
struct Overlay {
    /// `None` is a tombstone.
    changes: BTreeMap<Bytes, Option<Offset>>,
    key_bytes: usize,
    /// The changes to this key and to all later ones are left out, for lack of room.
    end: Option<Bytes>,
}

impl Overlay {
    fn reaches(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_none_or(|end| key < &end[..])
    }

    fn note(&mut self, key: &[u8], value: Option<Offset>) {
        if self.reaches(key) && self.changes.insert(Bytes::copy_from_slice(key), value).is_none() {
            self.key_bytes += key.len();
        }
        while self.changes.len() > MAX_OVERLAID_KEYS
            || (self.key_bytes > MAX_KEY_BYTES && self.changes.len() > 1)
        {
            self.end = self.changes.pop_last().map(|(key, _)| key);
            self.key_bytes -= self.end.as_ref().map_or(0, Bytes::len);
        }
    }
}

impl Search {
    fn covers(&self, key: &[u8]) -> bool {
        match self {
            Self::Key(wanted) => key == &wanted[..],
            Self::Range { from, prefix, .. } => key >= &from[..] && key.starts_with(prefix),
        }
    }

    fn run(&self, index: &Index, low: Offset, overlay: &Overlay) -> Found {
        match self {
            Self::Key(key) => {
                let latest = overlay.changes.get(key).copied();
                let latest = latest.unwrap_or_else(|| index.get(key, low));
                Vec::from_iter(latest.map(|offset| (key.clone(), offset)))
            }
            Self::Range { from, limit, .. } => {
                let unchanged = index
                    .keys_from(from, low)
                    .take_while(|(key, _)| self.covers(key) && overlay.reaches(key))
                    .filter(|(key, _)| !overlay.changes.contains_key(*key))
                    .map(|(key, offset)| (Bytes::copy_from_slice(key), offset));
                let changed = overlay.changes.iter();
                let changed = changed.filter_map(|(key, value)| Some((key.clone(), (*value)?)));
                let mut found =
                    Vec::from_iter(leading(unchanged, *limit).chain(leading(changed, *limit)));
                found.sort();
                leading(found, *limit).collect()
            }
        }
    }

    /// What is left of it, when `count` keys were found below `end`.
    fn rest(self, count: usize, end: Bytes) -> Option<Self> {
        match self {
            Self::Range { prefix, limit, .. } if count < limit => {
                Some(Self::Range { from: end, prefix, limit: limit - count })
            }
            _ => None,
        }
    }
}

impl Tables {
    pub(super) async fn offset_of(
        &self,
        topic: &Topic,
        key: &[u8],
    ) -> Result<Option<Offset>, Error> {
        let found =
            self.search_index(topic, home_of(topic, key), Search::Key(Bytes::copy_from_slice(key)));
        Ok(found.await?.first().map(|(_, offset)| *offset))
    }

    /// The keys that one partition has, with their offsets. A metadata replica asks a replica.
    pub(crate) async fn search_index(
        &self,
        topic: &Topic,
        partition: &Arc<Partition>,
        search: Search,
    ) -> Result<Found, Error> {
        if !partition.is_metadata_only() {
            // The shard may just have come to this node, and may go at any moment.
            if !self.indexes.follows(partition) {
                self.loader.refresh().await;
            }
            let found = self.search_here(topic, partition, search.clone()).await;
            if !partition.is_metadata_only() {
                return found;
            }
        }
        let (replica, partition) =
            (Recipient::Replica(topic.shard_of(partition.id().index)), partition.id());
        self.errands.send(replica, &Errand::Search { partition, search }).await
    }

    async fn search_here(
        &self,
        topic: &Topic,
        partition: &Arc<Partition>,
        search: Search,
    ) -> Result<Found, Error> {
        let (mut all, mut next) = (Vec::new(), Some(search));
        while let Some(search) = next {
            // The overlay comes first: a transaction that ends meanwhile only adds to the index.
            let overlay = self.overlay(partition, search.clone()).await?;
            let (end, asked) = (overlay.end.clone(), search.clone());
            let look = move |index: &Index, low| asked.run(index, low, &overlay);
            let found = self.indexes.with_index(topic, partition, look).await?;
            next = end.and_then(|end| search.rest(found.len(), end));
            all.extend(found);
            next.take_if(|_| is_long(&all));
        }
        Ok(all)
    }

    async fn overlay(&self, partition: &Arc<Partition>, search: Search) -> Result<Overlay, Error> {
        let Some(end) = self.unstable_end(partition) else { return Ok(Overlay::default()) };
        self.scanner
            .run_scan(move |charge| Box::pin(end.clone().overlay(search.clone(), charge)))
            .await
    }

    /// Whether an open transaction has written a key, and so may yet change its value.
    pub(super) async fn is_in_doubt(&self, topic: &Topic, key: &[u8]) -> Result<bool, Error> {
        let Some(end) = self.unstable_end(home_of(topic, key)) else { return Ok(false) };
        let key = key.to_vec();
        self.scanner
            .run_scan(move |charge| Box::pin(end.clone().has_key(key.clone(), charge)))
            .await
    }

    fn unstable_end(&self, partition: &Arc<Partition>) -> Option<UnstableEnd> {
        let unstable = self.scanner.unstable(partition)?;
        Some(UnstableEnd { indexes: self.indexes.clone(), partition: partition.clone(), unstable })
    }
}

/// What the index cannot have yet. Looking at it blocks on the disk.
#[derive(Clone)]
struct UnstableEnd {
    indexes: Arc<Indexes>,
    partition: Arc<Partition>,
    unstable: Unstable,
}

impl UnstableEnd {
    async fn last_write(&self, key: &[u8], charge: &mut Charge) -> Result<LastWrite, Error> {
        self.indexes.last_write(&self.partition, &self.unstable, key, charge).await
    }

    async fn overlay(self, search: Search, charge: &mut Charge) -> Result<Overlay, Error> {
        let mut overlay = Overlay::default();
        if let Search::Key(key) = &search {
            match self.last_write(key, charge).await? {
                LastWrite::None => return Ok(overlay),
                LastWrite::Committed(value) => {
                    overlay.note(key, value);
                    return Ok(overlay);
                }
                LastWrite::Unknown => {}
            }
        }
        let note = |record: Record<'_>| {
            if let Some(key) = record.key.filter(|key| search.covers(key)) {
                overlay.note(key, record.value.map(|_| record.offset));
            }
            ControlFlow::<()>::Continue(())
        };
        self.unstable.scan(&self.partition, Fate::Committed, charge, note).await?;
        Ok(overlay)
    }

    async fn has_key(self, key: Vec<u8>, charge: &mut Charge) -> Result<bool, Error> {
        let find = |record: Record<'_>| match record.key == Some(&key) {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        };
        Ok(match self.last_write(&key, charge).await? {
            // A later write stands, however the transaction ends.
            LastWrite::None | LastWrite::Committed(_) => false,
            LastWrite::Unknown => {
                self.unstable.scan(&self.partition, Fate::InDoubt, charge, find).await?.is_some()
            }
        })
    }
}
