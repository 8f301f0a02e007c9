//! A node whose journal ended in bad bytes cannot tell a torn write, which it never acknowledged, from
//! damage to one that it did. So it may have forgotten entries that a majority counts on
//! (Alagappan and others, "Protocol-aware recovery for consensus-based storage", FAST 2018).
//!
//! - Its votes are not in doubt, since each is vouched for before it is given. So it takes entries
//!   from a leader as ever.
//! - For each shard it learns a *floor*, which no log that lacks such an entry reaches: where the log
//!   of a leader ends, or else the latest end among all the other voters.
//! - It votes only for a candidate that reaches the floor, and stands only once it does so itself.
//!
//! After a power cut all may be in doubt. They settle it among themselves, once all have answered.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use lowwater_store::replica::LogId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use crate::catch_up::PATIENCE;
use crate::group::Group;
use crate::ids::MemberId;
use crate::node::Node;
use crate::upkeep::ROUND;
use crate::wire::Request;

const ASK_EVERY: Duration = Duration::from_millis(100);
const ANSWER_WITHIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Sound,
    FloorUnknown,
    Below(Option<LogId>),
}

/// Whether one shard's log can be counted on.
pub(crate) struct Doubt(Mutex<Standing>);

impl Doubt {
    pub(crate) fn new(is_in_doubt: bool) -> Self {
        Self(Mutex::new(if is_in_doubt { Standing::FloorUnknown } else { Standing::Sound }))
    }

    pub(crate) fn is_settled(&self) -> bool {
        *self.0.lock() == Standing::Sound
    }

    /// Whether a candidate whose log ends here has all that this node may have forgotten.
    pub(crate) fn is_covered_by(&self, last: Option<LogId>) -> bool {
        match *self.0.lock() {
            Standing::Sound => true,
            Standing::FloorUnknown => false,
            Standing::Below(floor) => last >= floor,
        }
    }
}

/// Where a node's log of a shard ends, as it is asked. A report could be from before the crash.
#[derive(Serialize, Deserialize)]
pub(crate) struct LogEnd {
    last: Option<LogId>,
    /// The term in which it leads, if it does.
    leads_in: Option<u64>,
    /// The asker may have forgotten a change of these too.
    voters: Vec<MemberId>,
}

impl Node {
    pub(crate) fn log_end(&self, group: &Group) -> LogEnd {
        let leads_in = group.leader().filter(|(leader, _)| *leader == self.me).map(|it| it.1);
        LogEnd { leads_in, last: self.replica.log_bounds(group.shard).1, voters: group.voters() }
    }

    /// `Some(None)` if the member's directory is gone for good, so that waiting would save nothing.
    async fn log_end_of(&self, member: MemberId, group: &Group) -> Option<Option<LogEnd>> {
        let request = Request::LogEnd { shard: group.shard };
        if let Ok(Ok(end)) = timeout(ANSWER_WITHIN, self.ask(member, &request)).await {
            return Some(Some(end));
        } else if self.placement().former.contains(&member) {
            return Some(None);
        }
        let successor = self.greet(&self.peers.address(member.node())?).await.ok()?.member;
        (successor.node() == member.node() && successor != member).then_some(None)
    }

    /// The floor, or a voter without whose answer there is none.
    async fn find_floor(&self, group: &Group) -> Result<Option<LogId>, MemberId> {
        let (mut ends, mut unasked) = (BTreeMap::from([(self.me, Some(None))]), group.voters());
        loop {
            unasked.sort();
            unasked.dedup();
            unasked.retain(|member| !ends.contains_key(member));
            if unasked.is_empty() {
                break;
            }
            let answers = join_all(unasked.iter().map(|it| self.log_end_of(*it, group))).await;
            for (member, answer) in std::mem::take(&mut unasked).into_iter().zip(answers) {
                if let Some(Some(end)) = &answer {
                    // It has all that was committed up to its term, and this node heard no later one.
                    if end.leads_in >= Some(group.term()) {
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
    async fn try_to_settle(&self, group: &Group) -> Option<MemberId> {
        // Found anew each time, since the node that set it may have lost entries that it never synced.
        let floor = match self.find_floor(group).await {
            Ok(floor) => floor,
            Err(silent) => return Some(silent),
        };
        let is_reached = self.replica.log_bounds(group.shard).1 >= floor;
        *group.doubt.0.lock() = if is_reached { Standing::Sound } else { Standing::Below(floor) };
        None
    }

    pub(crate) fn shards_in_doubt(&self) -> impl Iterator<Item = &Group> {
        self.groups().iter().filter(|group| !group.doubt.is_settled())
    }

    pub(crate) async fn settle_doubts(self: Arc<Self>) {
        tracing::warn!(
            "this node may have lost the end of its journal, so it asks the others how far their \
             logs reach before it votes"
        );
        let (began, mut told) = (Instant::now(), None);
        while self.shards_in_doubt().next().is_some() {
            let tries = Vec::from_iter(self.shards_in_doubt().map(|it| self.try_to_settle(it)));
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
        while self.replica.end_doubt().await.is_err() {
            sleep(ROUND).await;
        }
        tracing::info!("this node has all that it may have acknowledged");
    }
}
