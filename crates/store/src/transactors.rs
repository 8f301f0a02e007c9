//! What a home shard keeps for each of Kafka's transactional ids.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use lowwater_partition::PartitionId;
use lowwater_record::{Marker, Timestamp};
use serde::{Deserialize, Serialize};

use crate::WorkId;

/// One incarnation of a producer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProducerEpoch {
    pub id: i64,
    pub epoch: i16,
}

/// The producer that holds a transactional id, and its latest transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transactor {
    pub producer: ProducerEpoch,
    /// The same process before it asked for a new epoch, or timed out. It may take this one up.
    pub predecessor: Option<ProducerEpoch>,
    pub timeout: Duration,
    pub state: TransactionState,
    pub updated_at: Timestamp,
    /// The user who last took the id.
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
