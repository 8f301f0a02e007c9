//! Ending a [doubt](crate::doubt): asking the other nodes how far their logs reach.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use lowwater_state::LogId;
use tokio::time::{Instant, sleep, timeout};

use crate::ids::MemberId;
use crate::messages::{LogEnd, Request};
use crate::pace::{PATIENCE, ROUND};
use crate::raft::RaftShard;
use crate::shards::RaftShards;

const ASK_EVERY: Duration = Duration::from_millis(100);

const ANSWER_WITHIN: Duration = Duration::from_secs(1);

/// Finds the floor of each shard that is in doubt.
#[derive(Clone)]
pub(crate) struct Resolver {
    pub(crate) shards: Arc<RaftShards>,
}

impl Resolver {
    pub(crate) fn log_end(&self, raft_shard: &RaftShard) -> LogEnd {
        let leads_in = raft_shard
            .leader()
            .filter(|(leader, _)| *leader == self.shards.nodes.me)
            .map(|it| it.1);
        LogEnd {
            leads_in,
            last: self.shards.replica.log_bounds(raft_shard.id).1,
            voters: raft_shard.voters(),
        }
    }

    /// `Some(None)` if the member's directory is gone for good, so that waiting would save nothing.
    async fn log_end_of(&self, member: MemberId, raft_shard: &RaftShard) -> Option<Option<LogEnd>> {
        let request = Request::LogEnd { shard: raft_shard.id };
        if let Ok(Ok(end)) = timeout(ANSWER_WITHIN, self.shards.nodes.ask(member, &request)).await {
            return Some(Some(end));
        } else if self.shards.nodes.placement().former.contains(&member) {
            return Some(None);
        }
        let successor = self
            .shards
            .nodes
            .peers
            .greet(&self.shards.nodes.peers.address(member.node())?)
            .await
            .ok()?
            .member;
        (successor.node() == member.node() && successor != member).then_some(None)
    }

    /// The floor, or a voter without whose answer there is none.
    async fn find_floor(&self, raft_shard: &RaftShard) -> Result<Option<LogId>, MemberId> {
        let (mut ends, mut unasked) =
            (BTreeMap::from([(self.shards.nodes.me, Some(None))]), raft_shard.voters());
        loop {
            unasked.sort();
            unasked.dedup();
            unasked.retain(|member| !ends.contains_key(member));
            if unasked.is_empty() {
                break;
            }
            let answers = join_all(unasked.iter().map(|it| self.log_end_of(*it, raft_shard))).await;
            for (member, answer) in std::mem::take(&mut unasked).into_iter().zip(answers) {
                if let Some(Some(end)) = &answer {
                    // It has all that was committed up to its term, and this node heard no later one.
                    if end.leads_in >= Some(raft_shard.term()) {
                        return Ok(end.last);
                    }
                    unasked.extend(&end.voters);
                }
                ends.insert(member, answer.map(|end| end?.last));
            }
        }
        ends.into_iter().try_fold(None, |floor, (member, end)| Ok(floor.max(end.ok_or(member)?)))
    }

    /// Says whom it waits for, if anyone.
    async fn try_to_resolve(&self, raft_shard: &RaftShard) -> Option<MemberId> {
        // Found anew each time, since the node that set it may have lost entries that it never synced.
        let floor = match self.find_floor(raft_shard).await {
            Ok(floor) => floor,
            Err(silent) => return Some(silent),
        };
        raft_shard.doubt.set_floor(floor, self.shards.replica.log_bounds(raft_shard.id).1);
        None
    }

    fn shards_in_doubt(&self) -> impl Iterator<Item = &RaftShard> {
        self.shards.all().iter().filter(|raft_shard| !raft_shard.doubt.is_resolved())
    }

    pub(crate) async fn run(self) {
        tracing::warn!(
            "this node may have lost the end of its journal, so it asks the others how far their \
             logs reach before it votes"
        );
        let (began, mut told) = (Instant::now(), None);
        while self.shards_in_doubt().next().is_some() {
            let tries = Vec::from_iter(self.shards_in_doubt().map(|it| self.try_to_resolve(it)));
            let awaited = join_all(tries).await.into_iter().flatten().next().map(MemberId::node);
            if let Some(node) = awaited.filter(|_| began.elapsed() >= PATIENCE && awaited != told) {
                told = awaited;
                tracing::warn!(
                    node,
                    "this node cannot vote in some shards until that node or a leader answers; start \
                     it, with an empty data directory if its own is lost"
                );
            }
            sleep(ASK_EVERY).await;
        }
        while self.shards.replica.end_doubt().await.is_err() {
            sleep(ROUND).await;
        }
        tracing::info!("this node has all that it may have acknowledged");
    }
}
