//! What a home shard keeps for each of Kafka's transactional ids.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use lowwater_partition::PartitionId;
use lowwater_record::{Marker, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Now, Shard, Shards, WorkId};

/// One incarnation of a producer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProducerEpoch {
    pub id: i64,
    pub epoch: i16,
}

/// The producer that owns a transactional id, and its latest transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transactor {
    pub producer: ProducerEpoch,
    /// The same process before it asked for a new epoch, or timed out. It may take this one up.
    pub predecessor: Option<ProducerEpoch>,
    pub timeout: Duration,
    pub state: TransactionState,
    pub updated_at: Timestamp,
    /// The user whose id it is. With `None` it is free for any writer.
    #[serde(default)]
    pub owner: Option<Arc<str>>,
}

/// Where a transactional id's latest transaction stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TransactionState {
    /// There has been none under this epoch.
    Empty,
    Open(OpenTransaction),
    Ended(Marker),
}

/// A transaction under way. It is prepared work, which its producer is yet to decide.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OpenTransaction {
    pub work: WorkId,
    pub started_at: Timestamp,
    pub partitions: BTreeSet<PartitionId>,
    pub groups: BTreeSet<Arc<str>>,
}

impl Transactor {
    /// Its transaction, if one is under way.
    pub fn open(&self) -> Option<&OpenTransaction> {
        if let TransactionState::Open(open) = &self.state { Some(open) } else { None }
    }
}

impl Shard {
    pub(crate) fn set_transactor(&mut self, name: Arc<str>, transactor: Option<Transactor>) {
        let Some(transactor) = transactor else {
            self.transactor_times.remove(&name);
            self.transactors.remove(&name);
            return;
        };
        let work = |it: &Transactor| it.open().map(|open| open.work);
        let open = work(&transactor);
        if open.is_none() || open != self.transactors.get(&name).and_then(work) {
            self.transactor_times.insert(name.clone(), self.time.uptime);
        }
        self.transactors.insert(name, transactor);
    }

    /// The ids that have no transaction open, and how long each has been unused.
    pub fn finished_transactors(&self, now: Now) -> impl Iterator<Item = (&Arc<str>, Duration)> {
        let finished = self.transactors.iter().filter(|(_, it)| it.open().is_none());
        finished.map(move |(name, _)| (name, self.transactor_age(name, now)))
    }

    /// How long an id's transaction has been open, or else how long the id has been unused.
    pub fn transactor_age(&self, name: &str, now: Now) -> Duration {
        let since = self.transactor_times.get(name);
        since.map_or(Duration::ZERO, |since| self.time.uptime_at(now).since(*since))
    }
}

impl Shards {
    /// The transactional id that a producer owns or owned, and its current epoch.
    pub fn transactor_of(&self, producer_id: i64) -> Option<(Arc<str>, ProducerEpoch)> {
        let mut all = self.iter().flat_map(|(_, shard)| shard.transactors());
        all.find(|(_, it)| it.producer.id == producer_id)
            .map(|(name, it)| (name.clone(), it.producer))
    }
}
