//! Coordinating. Whoever leads the metadata shard does it, under an epoch that every shard checks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lowwater_store::replica::Sender;
use lowwater_store::{Command, Proposal, ShardId, StoreError};
use tokio::time::{sleep, timeout};

use crate::group::Group;
use crate::ids::MemberId;
use crate::node::Node;
use crate::report::Time;
use crate::{Cluster, NodeId, Proposer, unavailable};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A new leader is answered by a majority a moment after it is elected.
const LOOK_SOON: Duration = Duration::from_millis(5);
/// An epoch is the metadata shard's term, and then this many bits that count tenures within it.
const TENURE_BITS: u32 = 24;

impl Node {
    /// Resolves with its term once this node leads.
    async fn leading(&self, group: &Group) -> u64 {
        loop {
            let change = group.next_change();
            match group.leader().filter(|(leader, _)| *leader == self.me) {
                Some((_, term)) if group.is_leading() => return term,
                Some(_) => sleep(LOOK_SOON).await,
                None => change.await,
            }
        }
    }

    /// Ends a tenure when this node no longer leads under its term.
    async fn watch_over(self: Arc<Self>, tenure: Proposer, term: u64) {
        let deposed = async {
            let Ok(group) = self.group(ShardId::METADATA) else { return };
            while group.leader() == Some((self.me, term)) && group.is_leading() {
                _ = timeout(LOOK_EVERY, group.next_change()).await;
            }
        };
        tokio::select! {
            _ = tenure.ended() => {}
            () = deposed => tenure.end(unavailable("this node no longer coordinates")),
        }
    }

    /// Its tenure, if it coordinates.
    pub(crate) fn tenure(&self) -> Result<Proposer, StoreError> {
        let tenure = self.tenure.lock().clone().filter(|it| it.check_open().is_ok());
        tenure.ok_or_else(|| unavailable("this node does not coordinate its cluster"))
    }

    /// The member that coordinates, or is about to, unless that is known to be out of reach.
    pub(crate) fn coordinator(&self) -> Option<MemberId> {
        let group = self.group(ShardId::METADATA).ok()?;
        let (leader, _) = group.leader()?;
        (if leader == self.me { group.is_leading() } else { self.is_up(leader) }).then_some(leader)
    }

    /// The time for the other nodes to take, if this one coordinates.
    pub(crate) fn coordinators_time(&self) -> Option<Time> {
        let now = self.tenure().ok().map(|_| self.replica.store().now())?;
        Some(Time { at: now.at, step_ms: now.step_ms, uptime: now.uptime })
    }
}

impl Cluster {
    /// Waits until this node coordinates. By then no command of an earlier coordinator can still be
    /// applied, and this node has applied all that were. For one task only.
    ///
    /// The proposer ends when the node no longer coordinates, or no longer knows what became of a
    /// command. Ending it gives the work up.
    pub async fn coordinate(&self) -> Result<Proposer, StoreError> {
        let (node, store) = (&self.node, self.node.replica.store());
        store.timekeeper().resign();
        node.begun().await;
        loop {
            let term = node.leading(node.group(ShardId::METADATA)?).await;
            let count = self.tenures.fetch_add(1, Relaxed) % (1 << TENURE_BITS);
            let tenure = Proposer::start(node, Sender::COORDINATOR, term << TENURE_BITS | count);
            node.spawn(node.clone().watch_over(tenure.clone(), term));

            let last_ran_at = node.replica.last_alive_at();
            let start = |shard| Proposal::new(shard, Command::Start { last_ran_at });
            let fenced = async { tenure.submit(ShardId::all().map(start).collect()).await?.await };
            match fenced.await {
                Ok(_) => {
                    let recorded = store.shards().uptime();
                    store.timekeeper().lead(recorded);
                    *node.tenure.lock() = Some(tenure.clone());
                    return Ok(tenure);
                }
                Err(error) => tenure.end(error),
            }
            store.check_running()?;
            sleep(LOOK_EVERY).await;
        }
    }

    /// The node that coordinates, or is about to, unless that is known to be out of reach.
    pub fn coordinator(&self) -> Option<NodeId> {
        self.node.coordinator().map(MemberId::node)
    }
}
