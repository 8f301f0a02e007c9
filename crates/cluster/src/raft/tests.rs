use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lowwater_disk::SimDisk;
use lowwater_state::ShardId;
use lowwater_store::{Environment, Options, Threads};
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};

use super::log::Log;
use super::machine::Machine;
use super::types::Types;
use crate::applier::Applier;
use crate::copy::Copier;
use crate::replica::Replica;

/// With one byte of memory, every entry that is durable is read back from the journal.
struct Builder {
    memory_bytes: u64,
}

impl StoreBuilder<Types, Log, Machine> for Builder {
    async fn build(&self) -> Result<((), Log, Machine), StorageError<Types>> {
        let disk = Arc::new(SimDisk::new());
        let environment = Environment { disk, threads: Threads::Inline, ..Environment::real() };
        let options = Options {
            checkpoint_bytes: 1 << 20,
            checkpoint_interval: Duration::from_secs(60),
            memory_bytes: self.memory_bytes,
            archive_cap_bytes: None,
        };
        let replica =
            Arc::new(Replica::open(environment, Path::new("/data"), options).await.unwrap());
        replica.enlist(("test", Bytes::new()), true).await.unwrap();
        let log = Log::open(replica.clone(), ShardId(1), Default::default()).unwrap();
        Ok(((), log, Machine::new(Copier::new(Applier::new(replica, ShardId(1)))).unwrap()))
    }
}

#[tokio::test(start_paused = true)]
async fn openrafts_storage_suite_passes() {
    for memory_bytes in [1, 1 << 20] {
        Suite::test_all(Builder { memory_bytes }).await.unwrap();
    }
}
