//! Tables: compacted topics that are read by key.
//!
//! The index follows the log, so it does not matter which protocol wrote a record. Every read
//! first brings it up to the last stable offset.

mod follow;

use std::sync::Arc;

use bytes::Bytes;
use lowwater_partition::Partition;
use lowwater_record::{Offset, partition_for_key};
use lowwater_store::RequestKey;
use lowwater_table::Index;
use serde::{Deserialize, Serialize};

pub(crate) use follow::Tables;

use crate::read::{Position, Room};
use crate::{
    Broker, Chunk, Error, Isolation, NewRecord, Placed, ReadOptions, Resource, Right, Topic,
};

/// The most keys that one listing returns.
const MAX_LISTED: usize = 10_000;

/// A key's latest value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    pub offset: Offset,
    pub bytes: Bytes,
}

/// What a key must be like for a write to go ahead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Precondition {
    Absent,
    Present,
    /// Its latest value is at one of these offsets.
    At(Vec<Offset>),
}

impl Precondition {
    fn check(&self, current: Option<Offset>) -> Result<(), Error> {
        let holds = match self {
            Self::Absent => current.is_none(),
            Self::Present => current.is_some(),
            Self::At(offsets) => current.is_some_and(|current| offsets.contains(&current)),
        };
        if holds { Ok(()) } else { Err(Error::PreconditionFailed { current }) }
    }
}

/// What is asked of one partition's index.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Search {
    Key(Bytes),
    Range { from: Bytes, prefix: Bytes, limit: usize },
}

impl Search {
    fn run(&self, index: &Index, low: Offset) -> Vec<(Bytes, Offset)> {
        match self {
            Self::Key(key) => {
                Vec::from_iter(index.get(key, low).map(|offset| (key.clone(), offset)))
            }
            Self::Range { from, prefix, limit } => {
                let found =
                    index.keys_from(from, low).take_while(|(key, _)| key.starts_with(prefix));
                found
                    .take(*limit)
                    .map(|(key, offset)| (Bytes::copy_from_slice(key), offset))
                    .collect()
            }
        }
    }
}

fn home_of<'a>(topic: &'a Topic, key: &[u8]) -> &'a Arc<Partition> {
    &topic.partitions[partition_for_key(key, topic.partition_count()) as usize]
}

impl Broker {
    fn table(&self, right: Right, name: &str) -> Result<Arc<Topic>, Error> {
        let topic = self.topic_for(right, name)?;
        if topic.config.table {
            Ok(topic)
        } else {
            Err(Error::NotATable { topic: topic.name().clone() })
        }
    }

    async fn offset_of(&self, topic: &Topic, key: &[u8]) -> Result<Option<Offset>, Error> {
        let found =
            self.search_index(topic, home_of(topic, key), Search::Key(Bytes::copy_from_slice(key)));
        Ok(found.await?.first().map(|(_, offset)| *offset))
    }

    /// The keys that one partition's index has, with their offsets. An outline asks a holder.
    pub(crate) async fn search_index(
        &self,
        topic: &Topic,
        partition: &Arc<Partition>,
        search: Search,
    ) -> Result<Vec<(Bytes, Offset)>, Error> {
        if !partition.is_outline() {
            // The shard may just have come to this node, and may go at any moment.
            if !self.inner.tables.follows(partition) {
                self.mirror().await;
            }
            let here = search.clone();
            let found =
                self.with_index(topic, partition, move |index, low| here.run(index, low)).await;
            if !partition.is_outline() {
                return found;
            }
        }
        self.ask_to_search(topic, partition.id(), search).await
    }

    async fn read_chunk(
        &self,
        partition: &Arc<Partition>,
        from: Offset,
        options: ReadOptions,
    ) -> Result<Chunk, Error> {
        let (partition, horizon) = (partition.clone(), self.horizon(partition, options.isolation));
        let read = move || {
            Chunk::read(&partition, Position::AtLeast(from), horizon, &mut Room::new(options))
        };
        self.store().environment().blocking(read).await
    }

    /// A key's latest committed value.
    pub async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Value>, Error> {
        let (topic, mut missed) = (self.table(Right::Read, table)?, None);
        while let Some(offset) = self.offset_of(&topic, key).await? {
            let options = ReadOptions { max_records: 1, ..ReadOptions::default() };
            let chunk = self.read_chunk(home_of(&topic, key), offset, options).await?;
            if let Some(bytes) =
                chunk.records().find(|it| it.offset == offset).and_then(|it| it.value)
            {
                return Ok(Some(Value { offset, bytes: Bytes::copy_from_slice(bytes) }));
            }
            // It was replaced and compacted away just now, so the index has a later offset by now.
            if missed.replace(offset) == Some(offset) {
                let fault = format!(
                    "the index of {table} names offset {offset}, which holds no value; set table=false and then true to rebuild it"
                );
                return Err(Error::Damaged(Arc::new(std::io::Error::other(fault))));
            }
        }
        Ok(None)
    }

    /// Up to `limit` keys that begin with `prefix` and come after `after`, in byte order.
    pub async fn keys(
        &self,
        table: &str,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let (topic, limit) = (self.table(Right::Read, table)?, limit.min(MAX_LISTED));
        let from =
            after.map(|after| [after, &[0]].concat()).unwrap_or_default().max(prefix.to_vec());
        let mut keys: Vec<Vec<u8>> = Vec::new();
        for partition in &topic.partitions {
            let (from, prefix) = (from.clone().into(), Bytes::copy_from_slice(prefix));
            let found = self.search_index(&topic, partition, Search::Range { from, prefix, limit });
            keys.extend(found.await?.into_iter().map(|(key, _)| Vec::from(key)));
            keys.sort();
            keys.truncate(limit);
        }
        Ok(keys)
    }

    /// Appends a key's new value, or with `None` a tombstone.
    pub async fn put(
        &self,
        table: &str,
        key: &[u8],
        value: Option<&[u8]>,
        precondition: Option<Precondition>,
        request_key: Option<RequestKey>,
    ) -> Result<Vec<Placed>, Error> {
        if precondition.is_some() {
            // Its outcome tells what the table holds.
            self.authorize(Right::Read, Resource::Topic, table)?;
        }
        let mut request = self.begin(request_key).await?;
        let topic = (!request.is_repeat()).then(|| self.table(Right::Write, table)).transpose()?;
        request.push(table, NewRecord { key: Some(key), value, ..NewRecord::default() })?;
        // A table that was deleted meanwhile must not come back as a plain topic.
        request.forbid_creation();
        if let (Some(topic), Some(precondition)) = (topic, precondition) {
            // The slow part of catching up, and most refusals, need not hold up other writers.
            self.check_key(&topic, key, &precondition).await?;
            let shard = topic.shard_of(home_of(&topic, key).id().index);
            request.pass = Some(self.hold_still(shard).await?);
            self.check_key(&topic, key, &precondition).await?;
        }
        self.transact(request).await
    }

    async fn check_key(
        &self,
        topic: &Topic,
        key: &[u8],
        precondition: &Precondition,
    ) -> Result<(), Error> {
        // What an open transaction hides from the index may yet become the key's latest value.
        let partition = home_of(topic, key);
        let (mut from, until) = (partition.last_stable_offset(), partition.bounds().high);
        while from < until && !partition.open_transactions().is_empty() {
            let options =
                ReadOptions { isolation: Isolation::ReadUncommitted, ..ReadOptions::default() };
            let chunk = self.read_chunk(partition, from, options).await?;
            if chunk.records().any(|record| record.key == Some(key)) {
                return Err(Error::KeyInTransaction);
            }
            from = chunk.next_offset;
        }
        precondition.check(self.offset_of(topic, key).await?)
    }
}
