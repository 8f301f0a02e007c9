//! A data directory with some history, and a real start of the store on it.

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use lowwater_disk::SimDisk;
use lowwater_partition::{PartitionId, TopicId};
use lowwater_record::{Compression, Offset, Timestamp};
use lowwater_retention::{Cut, Missed, Reason, TopicConfig};
use lowwater_state::*;
use lowwater_store::{Clock, Environment, LocalLogs, Options, Proposer, Store, Threads};

use crate::sample_batch;

pub const JOURNAL: &str = "/data/journal";
pub const SNAPSHOT: &str = "/data/journal/snapshot";
pub const NOW: Timestamp = Timestamp(1_000_000);
/// The shard that has the history.
pub const SHARD: ShardId = ShardId(1);
pub const TOPIC: TopicId = TopicId(7);
const PARTITION: PartitionId = PartitionId { topic: TOPIC, index: 0 };

struct Stopped;

impl Clock for Stopped {
    fn now(&self) -> Timestamp {
        NOW
    }
}

fn append(producer: i64, is_transactional: bool) -> Work {
    let batches = vec![sample_batch(Compression::None, producer, is_transactional).freeze()];
    Work { appends: vec![Append::new(PARTITION, batches)], ..Work::default() }
}

/// Commands that leave something in most parts of a shard's state.
pub fn history() -> Vec<Command> {
    let (partition, topic, home) = (PARTITION, TOPIC, SHARD);
    let (name, group) = (Arc::<str>::from("t"), Arc::<str>::from("g"));
    let (overrides, config) = (Default::default(), Arc::new(TopicConfig::default()));
    let entry = TopicEntry { id: topic, shards: vec![home], overrides, is_deleting: false };
    let landing = Landing { topic: 0, partition_count: 1, partition: 0, base_offset: Offset(0) };
    let idempotency_record = Some(IdempotencyRecord {
        key: RequestKey { id: 1, fingerprint: 2 },
        landings: vec![landing],
    });
    let commits = vec![OffsetCommit::new(group.clone(), partition, Offset(4))];
    let producer = ProducerEpoch { id: 2, epoch: 0 };
    let enlist = || Work { enlists: vec![(partition, producer)], ..Work::default() };
    let transactor = Some(Transactor {
        producer,
        predecessor: None,
        timeout: Duration::from_secs(60),
        state: TransactionState::Empty,
        updated_at: NOW,
        owner: None,
    });
    let wanted = Some(Cut { offset: Offset(2), by: Reason::Age });
    let mut removed = Missed::default();
    removed.insert(Offset(5), Reason::MaxCompactionLag);
    vec![
        Command::SetTopic { name: name.clone(), entry: Some(entry) },
        Command::Configure { topic, name: name.clone(), partitions: vec![0], config },
        Command::Subscribe { group, topic, starts: vec![(0, Offset(0))] },
        Command::Do(Work { idempotency_record, ..append(-1, false) }),
        Command::Roll { partition, below: Offset(3) },
        Command::Do(Work { commits, ..append(1, false) }),
        Command::Trim { partition, before: Offset(1), is_forced: true },
        Command::MoveMark { partition, config_version: 0, wanted, forced: None },
        Command::Cleaned { partition, until: Offset(3) },
        Command::Freed { partition, bytes: 1 },
        Command::Prepare { id: WorkId(1), home, work: enlist() },
        Command::Do(append(2, true)),
        Command::Finish { id: WorkId(1), is_decided: false },
        Command::Prepare { id: WorkId(2), home, work: enlist() },
        Command::SetTransactor { name, transactor, decides: Some(WorkId(2)) },
        Command::Decide { id: WorkId(3) },
        Command::Hold { group: "h".into(), topics: vec![topic] },
        Command::Compacting { partition, removed },
        Command::Rewind,
    ]
}

/// Starts the store, uses it and closes it. False if it refuses to start.
fn run(disk: &SimDisk, commands: Vec<Command>) -> bool {
    let (disk, clock) = (Arc::new(disk.clone()), Arc::new(Stopped));
    let environment = Environment { disk, clock, seed: 1, threads: Threads::Inline };
    let options = Options {
        checkpoint_bytes: 1 << 16,
        checkpoint_interval: Duration::MAX,
        memory_bytes: 1 << 20,
        archive_cap_bytes: None,
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async {
        let Ok(store) =
            Store::open(environment, Path::new("/data"), options, Arc::new(LocalLogs)).await
        else {
            return false;
        };
        let proposer = Proposer::local(&store, Sender::COORDINATOR);
        _ = proposer.begin_epoch().await;
        for command in commands {
            _ = proposer.propose(SHARD, command).await;
        }
        if let Some(partition) = store.partitions().get(PARTITION) {
            _ = partition.find_time(Timestamp(0), usize::MAX);
            _ = store.shards()[SHARD].survey(&partition, store.now());
        }
        _ = store.close().await;
        true
    })
}

/// A copy of the directory that the history leaves, closed cleanly.
pub fn directory() -> SimDisk {
    static DISK: LazyLock<SimDisk> = LazyLock::new(|| {
        let disk = SimDisk::new();
        // A simulated file has no holes, so a write far past its end would take that much memory.
        disk.set_capacity(16 << 20);
        assert!(run(&disk, history()), "a new store starts");
        disk
    });
    DISK.after_kill()
}

/// Starts the store, appends, reads and closes it. False if it refuses to start.
pub fn starts(disk: &SimDisk) -> bool {
    run(disk, vec![Command::Do(append(-1, false))])
}
