//! Finding an offset without reading from it.

use lowwater_record::{Offset, Timestamp};

use crate::{Broker, Error, Isolation, Resource, Topic};

/// Which offset is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    Earliest,
    Latest,
    /// The first record with this timestamp or a later one.
    Time(Timestamp),
    /// The first record with the greatest timestamp.
    MaxTimestamp,
}

/// An offset that was looked up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    pub offset: Offset,
    /// The record's timestamp, for a lookup by time.
    pub timestamp: Option<Timestamp>,
    pub leader_epoch: i32,
}

impl Broker {
    /// Finds an offset in one partition. `None` if no record is that late.
    pub async fn look_up(
        &self,
        topic: &Topic,
        index: u32,
        lookup: Lookup,
        isolation: Isolation,
    ) -> Result<Option<Found>, Error> {
        self.authorize(None, Resource::Topic, topic.name())?;
        let partition = topic.partition(index)?;
        let until = self.horizon(partition, isolation).until;
        let found = match lookup {
            Lookup::Earliest => Some((partition.bounds().low, None)),
            Lookup::Latest => Some((until, None)),
            Lookup::Time(time) => {
                let found = self.find_time(partition, Some(time)).await?;
                found.map(|found| (found.offset, Some(found.timestamp)))
            }
            Lookup::MaxTimestamp => {
                let found = self.find_time(partition, None).await?;
                found.map(|found| (found.offset, Some(found.timestamp)))
            }
        };
        let current_epoch = self.leader_epoch(topic, index)?;
        let found = found.filter(|(offset, timestamp)| timestamp.is_none() || *offset < until);
        Ok(found.map(|(offset, timestamp)| Found {
            offset,
            timestamp,
            leader_epoch: partition.epoch_at(offset).unwrap_or(current_epoch),
        }))
    }

    /// The epoch under which a partition takes records now. An unclean start or a new leader raises it.
    pub fn leader_epoch(&self, topic: &Topic, partition: u32) -> Result<i32, Error> {
        self.authorize(None, Resource::Topic, topic.name())?;
        topic.partition(partition)?;
        let shard = topic.shard_of(partition);
        Ok(self.cluster().map_or_else(
            || self.store().shards()[shard].leader_epoch(),
            |it| it.observer().leader(shard).1,
        ))
    }

    /// Where the records of an epoch, and of those before it, end. `None` if there was no such epoch.
    pub fn end_of_epoch(
        &self,
        topic: &Topic,
        partition: u32,
        epoch: i32,
    ) -> Result<Option<Offset>, Error> {
        let has_begun = (0..=self.leader_epoch(topic, partition)?).contains(&epoch);
        Ok(has_begun.then_some(topic.partition(partition)?.end_of_epoch(epoch)))
    }
}
