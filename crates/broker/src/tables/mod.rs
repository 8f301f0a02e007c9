//! Tables: compacted topics that are read by key.
//!
//! The index follows the log, so it does not matter which protocol wrote a record. Every read
//! first brings it up to the last stable offset, and looks in the log for what lies beyond.

mod error;
mod indexes;
mod recent;
mod search;

use std::sync::Arc;

use bytes::Bytes;
use lowwater_access::{Resource, Right};
use lowwater_partition::Partition;
use lowwater_record::{Offset, partition_for_key};
use lowwater_state::RequestKey;

pub use error::TableError;
pub(crate) use indexes::Indexes;

use search::{is_long, leading};

use crate::atomic::Atomic;
use crate::errands::{Errands, Search};
use crate::loader::Loader;
use crate::read::{Position, Room, Scanner};
use crate::service::Service;
use crate::topics::TopicCache;
use crate::{
    Chunk, Error, History, Isolation, NewRecord, Placed, ReadOptions, Topic, Transactions,
};

/// Reads tables by key, on any node. A write is the coordinator's.
pub type Tables = Service<TablesState>;

/// What [`Tables`] owns and uses.
pub struct TablesState {
    pub(crate) cache: Arc<TopicCache>,
    pub(crate) scanner: Scanner,
    pub(crate) indexes: Arc<Indexes>,
    pub(crate) loader: Arc<Loader>,
    pub(crate) errands: Errands,
    pub(crate) atomic: Arc<Atomic>,
    pub(crate) transactions: Transactions,
}

/// A key's latest value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    pub offset: Offset,
    /// The history in which the offset counts.
    pub history: History,
    pub bytes: Bytes,
}

impl Value {
    /// Names this value, and no other that its key has had or will have.
    pub fn version(&self) -> Version {
        Version { offset: self.offset, history: Some(self.history) }
    }
}

/// Names one of a key's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub offset: Offset,
    /// With `None`, whatever value is at the offset now.
    pub history: Option<History>,
}

impl Version {
    fn names(self, value: Self) -> bool {
        self.offset == value.offset && self.history.is_none_or(|it| Some(it) == value.history)
    }
}

/// Some of a table's keys, in byte order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keys {
    pub keys: Vec<Vec<u8>>,
    /// Whether there are more after the last.
    pub is_cut: bool,
}

/// What a write to a key did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Written {
    pub placed: Vec<Placed>,
    /// That of the new value. `None` for a tombstone, and for a repeat whose record is gone.
    pub version: Option<Version>,
}

/// What a key must be like for a request to go ahead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Precondition {
    Absent,
    Present,
    /// Its latest value is one of these.
    At(Vec<Version>),
}

impl Precondition {
    /// Refuses unless it is met for a key whose latest value is `current`.
    pub fn check(&self, current: Option<Version>) -> Result<(), Error> {
        let is_met = match self {
            Self::Absent => current.is_none(),
            Self::Present => current.is_some(),
            Self::At(any) => current.is_some_and(|current| any.iter().any(|it| it.names(current))),
        };
        let current = current.map(|it| it.offset);
        if is_met { Ok(()) } else { Err(Error::Table(TableError::PreconditionFailed { current })) }
    }
}

fn home_of<'a>(topic: &'a Topic, key: &[u8]) -> &'a Arc<Partition> {
    &topic.partitions[partition_for_key(key, topic.partition_count()) as usize]
}

impl Tables {
    fn table(&self, right: Right, name: &str) -> Result<Arc<Topic>, Error> {
        let topic = self.cache.get(&self.user, right, name)?;
        if topic.config.table {
            Ok(topic)
        } else {
            Err(Error::Table(TableError::NotATable { topic: topic.name().clone() }))
        }
    }

    /// The value at an offset that is known to be committed, if it is still there and is this key's.
    async fn value_at(
        &self,
        topic: &Topic,
        key: &[u8],
        offset: Offset,
    ) -> Result<Option<Value>, Error> {
        let partition = home_of(topic, key).clone();
        let horizon = self.scanner.horizon(&partition, Isolation::ReadUncommitted);
        let key = Arc::<[u8]>::from(key);
        let read =
            self.scanner.run_charged(self.scanner.budget.pages.free_charge(), move |charge| {
                let options = ReadOptions { max_records: 1, ..ReadOptions::default() };
                let (partition, key, mut room) =
                    (partition.clone(), key.clone(), Room::new(options, charge));
                Box::pin(async move {
                    let position = Position::AtLeast(offset);
                    let chunk = Chunk::read(&partition, position, horizon, &mut room).await?;
                    let record =
                        chunk.records().find(|it| it.offset == offset && it.key == Some(&key));
                    Ok(record.and_then(|it| it.value).map(<[u8]>::to_vec))
                })
            });
        let (value, charge) = read.await?;
        let bytes = value.map(|value| charge.attach(value));
        Ok(bytes.map(|bytes| Value { offset, history: self.cache.history(topic), bytes }))
    }

    /// A key's latest committed value.
    pub async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Value>, Error> {
        let (topic, mut missed) = (self.table(Right::Read, table)?, None);
        while let Some(offset) = self.offset_of(&topic, key).await? {
            if let Some(value) = self.value_at(&topic, key, offset).await? {
                return Ok(Some(value));
            }
            // It was replaced and compacted away just now, so the index has a later offset by now.
            if missed.replace(offset) == Some(offset) {
                let fault = format!(
                    "the index of {table} names offset {offset}, which has no value; set table=false and then true to rebuild it"
                );
                return Err(Error::Damaged(Arc::new(std::io::Error::other(fault))));
            }
        }
        Ok(None)
    }

    /// Up to `limit` keys that begin with `prefix` and come after `after`; fewer if they are long.
    pub async fn keys(
        &self,
        table: &str,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Keys, Error> {
        let topic = self.table(Right::Read, table)?;
        let from =
            after.map(|after| [after, &[0]].concat()).unwrap_or_default().max(prefix.to_vec());
        // One more than is listed shows whether the list is cut.
        let (mut all, limit) = (Vec::new(), limit.saturating_add(1));
        for partition in &topic.partitions {
            let (from, prefix) = (from.clone().into(), Bytes::copy_from_slice(prefix));
            let found = self.search_index(&topic, partition, Search::Range { from, prefix, limit });
            all.extend(found.await?);
            all.sort();
            all = leading(all, limit).collect();
        }
        let is_cut = all.len() == limit || is_long(&all);
        all.truncate(all.len() - usize::from(is_cut));
        Ok(Keys { keys: all.into_iter().map(|(key, _)| key.into()).collect(), is_cut })
    }

    /// Appends a key's new value, or with `None` a tombstone.
    pub async fn put(
        &self,
        table: &str,
        key: &[u8],
        value: Option<&[u8]>,
        precondition: Option<Precondition>,
        request_key: Option<RequestKey>,
    ) -> Result<Written, Error> {
        if precondition.is_some() {
            // Its outcome tells what the table contains.
            self.user.authorize(Right::Read, Resource::Topic, table)?;
        }
        let transactions = self.transactions.acting_as(&self.user);
        let mut request = transactions.begin(request_key).await?;
        let topic = (!request.is_repeat()).then(|| self.table(Right::Write, table)).transpose()?;
        request.push(table, NewRecord { key: Some(key), value, ..NewRecord::default() })?;
        // A table that was deleted meanwhile must not come back as a plain topic.
        request.forbid_creation();
        if let (Some(topic), Some(precondition)) = (&topic, precondition) {
            // The slow part of catching up, and most refusals, need not delay other writers.
            self.check_key(topic, key, &precondition).await?;
            let shard = topic.shard_of(home_of(topic, key).id().index);
            request.pause = Some(self.atomic.pause(shard).await?);
            self.check_key(topic, key, &precondition).await?;
        }
        let placed = transactions.transact(request).await?;
        let version = match (placed.first().zip(value), topic) {
            (None, _) => None,
            (Some((it, _)), Some(topic)) => {
                Some(Version { offset: it.offset, history: Some(self.cache.history(&topic)) })
            }
            (Some((it, value)), None) => {
                self.version_of_repeat(table, key, value, it.offset).await?
            }
        };
        Ok(Written { placed, version })
    }

    /// The broker remembers only the offset of the first try. If the table has been made again
    /// since, another value may be there, which the writer has never seen.
    async fn version_of_repeat(
        &self,
        table: &str,
        key: &[u8],
        value: &[u8],
        offset: Offset,
    ) -> Result<Option<Version>, Error> {
        let Ok(topic) = self.cache.find(table) else { return Ok(None) };
        if offset >= home_of(&topic, key).bounds().high {
            return Ok(None);
        }
        let stored = self.value_at(&topic, key, offset).await?;
        Ok(stored.filter(|it| it.bytes == value).map(|it| it.version()))
    }

    async fn check_key(
        &self,
        topic: &Topic,
        key: &[u8],
        precondition: &Precondition,
    ) -> Result<(), Error> {
        if self.is_in_doubt(topic, key).await? {
            return Err(Error::Table(TableError::KeyInTransaction));
        }
        let history = Some(self.cache.history(topic));
        let current = self.offset_of(topic, key).await?;
        precondition.check(current.map(|offset| Version { offset, history }))
    }
}
