//! Coordinating. Whoever leads the metadata shard does it, under an epoch that every shard checks.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lowwater_state::{Sender, ShardId};
use lowwater_store::{ShardLog, StoreError};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::catch_up::CatchUp;
use crate::error::unavailable;
use crate::pace::ROUND;
use crate::queue::RaftLog;
use crate::report::Time;
use crate::shards::RaftShards;
use crate::tasks::Tasks;

/// A new leader is answered by a majority a moment after it is elected.
const LOOK_SOON: Duration = Duration::from_millis(5);
/// An epoch is the metadata shard's term, and then this many bits that count takeovers within it.
const COUNT_BITS: u32 = 24;

/// This node's coordinator epochs.
pub(crate) struct Coordinator {
    catch_up: Arc<CatchUp>,
    tasks: Arc<Tasks>,
    takeovers: AtomicU64,
    /// That of the last epoch that it began.
    last: Mutex<Option<RaftLog>>,
}

/// Ends a coordinator's log when this node no longer leads under its term.
async fn watch_over(shards: Arc<RaftShards>, log: RaftLog, term: u64) {
    let deposed = async {
        let Ok(metadata) = shards.get(ShardId::METADATA) else { return };
        while metadata.leader() == Some((shards.nodes.me, term)) && metadata.is_leading() {
            _ = timeout(ROUND, metadata.next_change()).await;
        }
    };
    tokio::select! {
        _ = log.ended() => {}
        () = deposed => log.end(unavailable("this node no longer coordinates")),
    }
}

impl Coordinator {
    pub(crate) fn new(catch_up: Arc<CatchUp>, tasks: Arc<Tasks>) -> Self {
        Self { catch_up, tasks, takeovers: AtomicU64::new(0), last: Mutex::default() }
    }

    /// Resolves with its term once this node leads the metadata shard.
    async fn leading(&self) -> Result<u64, StoreError> {
        let shards = &self.catch_up.shards;
        let metadata = shards.get(ShardId::METADATA)?;
        loop {
            let change = metadata.next_change();
            match metadata.leader().filter(|(leader, _)| *leader == shards.nodes.me) {
                Some((_, term)) if metadata.is_leading() => return Ok(term),
                Some(_) => sleep(LOOK_SOON).await,
                None => change.await,
            }
        }
    }

    /// Waits until this node coordinates, and gives the log of its epoch.
    pub(crate) async fn take_over(&self) -> Result<RaftLog, StoreError> {
        let shards = &self.catch_up.shards;
        shards.store().timekeeper().resign();
        shards.begun().await;
        loop {
            let term = self.leading().await?;
            let count = self.takeovers.fetch_add(1, Relaxed) % (1 << COUNT_BITS);
            let log =
                RaftLog::start(&self.catch_up, Sender::COORDINATOR, term << COUNT_BITS | count);
            self.tasks.spawn(watch_over(shards.clone(), log.clone(), term));
            match log.proposer().begin_epoch().await {
                Ok(()) => return Ok(self.last.lock().insert(log).clone()),
                Err(error) => log.end(error),
            }
            shards.store().check_running()?;
            sleep(ROUND).await;
        }
    }

    /// The log of its epoch, if it coordinates.
    pub(crate) fn log(&self) -> Result<RaftLog, StoreError> {
        let log = self.last.lock().clone().filter(|it| it.check_open().is_ok());
        log.ok_or_else(|| unavailable("this node does not coordinate its cluster"))
    }

    /// The time for the other nodes to take, if this one coordinates.
    pub(crate) fn time(&self) -> Option<Time> {
        let now = self.log().ok().map(|_| self.catch_up.shards.store().now())?;
        Some(Time { at: now.at, step_ms: now.step_ms, uptime: now.uptime })
    }
}
