//! Reading: straight from the segments, up to the high-water mark. No read involves the committer.

mod chunk;
mod cursor;
mod error;
mod fetch;
mod history;
mod horizon;
mod last;
mod lookup;
mod partition;
mod scan;
mod scanner;
mod start;
mod topic;
mod unstable;

use std::sync::Arc;
use std::time::Duration;

pub use chunk::Chunk;
pub(crate) use chunk::Room;
pub use cursor::Cursor;
pub use error::ConsumeError;
pub use fetch::{FetchOptions, FetchPart, Fetched};
pub use history::History;
pub(crate) use horizon::Horizon;
pub use lookup::{Found, Lookup};
pub use partition::{BatchPage, PartitionPage};
pub(crate) use scanner::{Scanner, likely_bytes};
pub use start::Start;
pub(crate) use start::{Position, explain_read_error};
pub use topic::TopicPage;
pub(crate) use unstable::{Fate, Unstable};

use crate::service::Service;
use crate::stop::StopSignal;
use crate::topics::TopicCache;
use crate::topology::Topology;

/// Reads records and stored batches, and finds offsets.
pub type Reads = Service<ReadsState>;

/// What [`Reads`] owns and uses.
pub struct ReadsState {
    pub(crate) cache: Arc<TopicCache>,
    pub(crate) scanner: Scanner,
    pub(crate) stop: Arc<StopSignal>,
    pub(crate) topology: Arc<dyn Topology>,
}

/// Which records of transactions a read sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Isolation {
    /// Only those that were committed.
    #[default]
    ReadCommitted,
    /// All that were stored.
    ReadUncommitted,
}

/// How much one read returns, and how long it waits for the first record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReadOptions {
    pub max_records: usize,
    /// One record always fits. More than 64 MiB is taken as that.
    pub max_bytes: usize,
    pub wait: Duration,
    pub isolation: Isolation,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self {
            max_records: 500,
            max_bytes: 4 << 20,
            wait: Duration::ZERO,
            isolation: Isolation::default(),
        }
    }
}
