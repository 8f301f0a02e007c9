//! Keeping the number of groups within `max.groups`.
//!
//! Offsets never expire, so clients that take a new name for each run would fill the limit for good.
//! At the limit, the longest unused group that holds nothing makes room for a new one.

use std::sync::Arc;
use std::time::Duration;

use lowwater_record::Timestamp;
use lowwater_retention::Standing;
use tokio::time::timeout;

use super::Groups;
use crate::{Error, GroupError};

/// A group that is busy for this long is in use after all.
const TURN_WITHIN: Duration = Duration::from_secs(1);

/// How little a group would miss its offsets. The least goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Disuse {
    /// It has read everything, and would hold the next record.
    is_caught_up: bool,
    last_used_at: Timestamp,
}

impl Groups {
    /// Makes room for those of these groups that are new, or refuses them.
    pub(crate) async fn make_room_for_groups(&self, groups: &[&str]) -> Result<(), Error> {
        let is_new =
            |group: &&&str| !self.has_offsets(group) && self.registry.members(group).is_none();
        let (new, limit) = (groups.iter().filter(is_new).count(), self.settings.max_groups);
        if new == 0 {
            return Ok(());
        }
        // This counts a group once for each of its shards, which is quick and mostly enough.
        let stored: usize =
            self.store.shards().iter().map(|(_, it)| it.offsets().groups().count()).sum();
        if stored + self.registry.len() + new <= limit {
            return Ok(());
        }
        Box::pin(self.unrestricted().evict_groups(groups, new)).await
    }

    async fn evict_groups(self, spared: &[&str], new: usize) -> Result<(), Error> {
        let (names, limit) = (self.names(), self.settings.max_groups);
        let mut excess = (names.len() + new).saturating_sub(limit);
        let others = names.into_iter().filter(|name| excess > 0 && !spared.contains(&&**name));
        let mut unused = Vec::from_iter(others.filter_map(|it| Some((self.disuse(&it)?, it))));
        if unused.len() < excess {
            return Err(Error::Group(GroupError::TooMany { limit }));
        }
        unused.sort_unstable();
        for (_, group) in unused {
            if excess > 0 && self.evict(group).await? {
                excess -= 1;
            }
        }
        if excess > 0 { Err(Error::Group(GroupError::TooMany { limit })) } else { Ok(()) }
    }

    /// Deletes a group, unless it has come into use meanwhile.
    async fn evict(&self, group: Arc<str>) -> Result<bool, Error> {
        let turn = timeout(TURN_WITHIN, self.registry.turns.alone(&group)).await;
        // Commits that were let in before the turn may still be queued.
        self.proposer.barrier().await?;
        let unused = turn.ok().zip(self.disuse(&group));
        let Some((turn, disuse)) = unused.filter(|_| self.dismiss_idle_workers(&group)) else {
            return Ok(false);
        };
        if self.membership(&group).is_none() {
            return Ok(false);
        }
        self.drop_group(&group, &turn).await?;
        tracing::warn!(
            group = &*group,
            last_used_at = disuse.last_used_at.0,
            "deleted the longest unused group that holds nothing, to make room under max.groups"
        );
        Ok(true)
    }

    /// `None` if the group is in use, holds records, or may yet come back for its offsets.
    fn disuse(&self, group: &str) -> Option<Disuse> {
        if self.registry.members(group).is_some_and(|live| !live.with(|it| it.is_idle())) {
            return None;
        }
        let (now, shards) = (self.store.now(), self.store.shards());
        let mut disuse = Disuse { is_caught_up: false, last_used_at: Timestamp::NONE };
        // It is spared until it has been unused for the longest idle limit among its topics.
        let mut spared_for = Duration::ZERO;
        for (_, shard) in shards.iter() {
            for (id, position) in shard.offsets().of_group(group) {
                let Some(partition) = self.store.partitions().get(id) else { continue };
                let (config, reader) = (partition.config(), shard.reader(&partition, group, now)?);
                disuse.last_used_at = disuse.last_used_at.max(position.changed_at);
                match reader.standing(&config) {
                    Standing::Excluded => continue,
                    Standing::Holding if reader.backlog.lag > 0 => return None,
                    Standing::Holding => disuse.is_caught_up = true,
                    Standing::Idle | Standing::Ignored => {}
                }
                spared_for = spared_for.max(config.consumer_idle?);
            }
            if shard.prepared_commits().any(|commit| &*commit.group == group) {
                return None;
            }
        }
        (now.at.since(disuse.last_used_at) >= spared_for).then_some(disuse)
    }
}
