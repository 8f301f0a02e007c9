//! A leader's part in a change: bringing its shard's members in line with the placement.
//!
//! - Each step is one entry, which adds a voter, drops one, or changes those without a vote.
//! - A node votes only once it has all the records. Another is dropped only once it has.
//! - The leader has all the records too and never drops itself, so no step leaves a shard without.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use lowwater_state::ShardId;
use openraft::{EntryPayload, Membership, Precondition};
use tokio::time::{sleep, timeout};

use crate::catch_up::CatchUp;
use crate::ids::MemberId;
use crate::pace::{PATIENCE, ROUND};
use crate::placement::Placement;
use crate::raft::RaftShard;
use crate::shards::RaftShards;

/// A new voter that is this many entries behind delays no commit for long.
const NEAR_ENTRIES: u64 = 256;
const BETWEEN_STEPS: Duration = Duration::from_millis(20);

type Set = BTreeSet<MemberId>;

/// The voters after one step towards `replicas`.
fn next_voters(
    voters: &Set,
    replicas: &[MemberId],
    leader: MemberId,
    is_fit: impl Fn(MemberId) -> bool,
    is_gone: impl Fn(MemberId) -> bool,
) -> Set {
    let mut next = voters.clone();
    let ready = replicas.iter().find(|it| !voters.contains(it) && is_fit(**it));
    let spare = voters.iter().filter(|it| **it != leader && !replicas.contains(it));
    match (ready, spare.min_by_key(|it| (!is_gone(**it), is_fit(**it)))) {
        // Beside a voter that is gone for good, one more would make a majority need every other.
        (Some(_), Some(gone)) if is_gone(*gone) => _ = next.remove(gone),
        (Some(ready), _) => _ = next.insert(*ready),
        (None, Some(spare)) if voters.len() > replicas.len() => _ = next.remove(spare),
        (None, _) => {}
    }
    let has_majority = 2 * next.iter().filter(|it| is_fit(**it)).count() > next.len();
    if has_majority { next } else { voters.clone() }
}

/// Changes the voters of the shards that this node leads.
pub(crate) struct Voters {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) catch_up: Arc<CatchUp>,
}

impl Voters {
    /// The voters and all members after the next step, if this node leads and can take one.
    fn next_step(&self, raft_shard: &RaftShard, placement: &Placement) -> Option<(Set, Set)> {
        let is_fit = |member| {
            let is_near = || raft_shard.backlog_of(member).is_some_and(|it| it <= NEAR_ENTRIES);
            member == self.shards.nodes.me
                || self.shards.nodes.has_all_of(member, raft_shard.id) && is_near()
        };
        let now = raft_shard
            .is_leading()
            .then(|| (Set::from_iter(raft_shard.voters()), Set::from_iter(raft_shard.members())))?;
        let is_gone = |member| placement.former.contains(&member);
        let voters = next_voters(
            &now.0,
            placement.replicas(raft_shard.id),
            self.shards.nodes.me,
            is_fit,
            is_gone,
        );
        let all = now
            .1
            .iter()
            .filter(|it| !placement.former.contains(it))
            .chain(placement.members.keys());
        let all = all.chain(&voters).copied().collect();
        Some((voters, all)).filter(|next| *next != now)
    }

    /// Says whether it took one.
    async fn take_step(&self, raft_shard: &RaftShard) -> Option<()> {
        self.next_step(raft_shard, &self.shards.nodes.placement())?;
        // A placement that is out of date would undo another leader's steps.
        self.catch_up.on(&[ShardId::METADATA]).await.ok()?;
        let (last_membership_log_id, before) = (raft_shard.membership_entry(), raft_shard.voters());
        let (voters, all) = self.next_step(raft_shard, &self.shards.nodes.placement())?;
        let membership = Membership::new_with_defaults(vec![voters.clone()], all);
        let unchanged = [Precondition::LastMembershipLogId { last_membership_log_id }];
        let step = raft_shard.raft.append_membership(membership, EntryPayload::Blank, unchanged);
        timeout(PATIENCE, step).await.ok()?.ok()?;
        if !voters.iter().eq(&before) {
            let voters = Vec::from_iter(voters.iter().map(|it| it.node()));
            tracing::info!(shard = raft_shard.id.0, ?voters, "a shard has other voters");
        }
        Some(())
    }

    pub(crate) async fn run(self) {
        loop {
            let steps =
                join_all(self.shards.all().iter().map(|raft_shard| self.take_step(raft_shard)))
                    .await;
            sleep(if steps.iter().any(Option::is_some) { BETWEEN_STEPS } else { ROUND }).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_voter_is_dropped_only_for_one_that_is_ready_and_never_to_lose_the_majority() {
        let members =
            |digits: &str| Vec::from_iter(digits.bytes().map(|it| MemberId::new(it.into(), 0)));
        for (voters, replicas, fit, expected) in [
            ("123", "124", "123", "123"),
            ("123", "124", "1234", "1234"),
            ("1234", "124", "1234", "124"),
            ("123", "124", "124", "1234"),
            ("129", "124", "124", "12"),
            ("129", "124", "1249", "12"),
            ("12", "124", "124", "124"),
            ("129", "124", "12", "129"),
            ("1234", "145", "124", "124"),
            ("1234", "234", "1234", "1234"),
            ("123", "12", "12", "12"),
            ("123", "12", "13", "123"),
            ("1", "123", "13", "13"),
        ] {
            let (voters, fit) = (Set::from_iter(members(voters)), members(fit));
            let [leader, gone] = members("19")[..] else { unreachable!() };
            let next = next_voters(
                &voters,
                &members(replicas),
                leader,
                |it| fit.contains(&it),
                |it| it == gone,
            );
            assert_eq!(Vec::from_iter(next), members(expected), "towards {replicas}");
        }
    }
}
