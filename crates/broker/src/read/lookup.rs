//! Finding an offset without reading from it.

use lowwater_access::Resource;
use lowwater_record::{Offset, Timestamp};

use super::Reads;
use crate::{Error, Isolation, Topic};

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

impl Reads {
    /// Finds an offset in one partition. `None` if no record is that late.
    pub async fn look_up(
        &self,
        topic: &Topic,
        index: u32,
        lookup: Lookup,
        isolation: Isolation,
    ) -> Result<Option<Found>, Error> {
        self.user.authorize(None, Resource::Topic, topic.name())?;
        let partition = topic.partition(index)?;
        let until = self.scanner.horizon(partition, isolation).until;
        let found = match lookup {
            Lookup::Earliest => Some((partition.bounds().low, None)),
            Lookup::Latest => Some((until, None)),
            Lookup::Time(time) => {
                let found = self.scanner.find_time(partition, Some(time)).await?;
                found.map(|found| (found.offset, Some(found.timestamp)))
            }
            Lookup::MaxTimestamp => {
                let found = self.scanner.find_time(partition, None).await?;
                found.map(|found| (found.offset, Some(found.timestamp)))
            }
        };
        let current_epoch = self.topology.leader_epoch(topic.shard_of(index));
        let found = found.filter(|(offset, timestamp)| timestamp.is_none() || *offset < until);
        Ok(found.map(|(offset, timestamp)| Found {
            offset,
            timestamp,
            leader_epoch: partition.epoch_at(offset).unwrap_or(current_epoch),
        }))
    }
}
