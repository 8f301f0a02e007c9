//! A node that cannot trust its journal or its snapshot starts anew, and copies all from the others.
//!
//! It sets its files aside, and joins as a new member in the place of the one that it was. So nothing
//! that it promised is taken for kept. Only a cluster that has a majority of every shard without it can
//! let it in, and until then all that was set aside stays.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_disk::{Disk, if_present, layout, new_quarantine, remove_tree};
use lowwater_store::{Environment, Options, StoreError};
use tokio::time::sleep;

use crate::card::CardFile;
use crate::error::StartError;
use crate::ids::NodeId;
use crate::pace::ROUND;
use crate::placement::REPLICAS;
use crate::raft::RaftShard;
use crate::readiness::Readiness;
use crate::replica::Replica;
use crate::shards::RaftShards;

/// What the directories in the quarantine are called, before their numbers.
const DAMAGED: &str = "damaged-";
const DIVERGED: &str = "diverged-";
const COPIES: [&str; 2] = [layout::TOPICS, layout::TABLES];

/// Moves a node's data into its quarantine, and says where. The journal goes after the segments, so a start that is
/// interrupted meets the same damage again.
fn set_aside(disk: &dyn Disk, dir: &Path, kind: &str) -> io::Result<PathBuf> {
    let _lock = disk.lock(dir)?;
    let aside = new_quarantine(disk, dir, kind)?;
    for name in COPIES.into_iter().chain([layout::JOURNAL, layout::IN_DOUBT]) {
        if_present(disk.rename(&dir.join(name), &aside.join(name)))?;
        disk.sync_dir(&aside)?;
        disk.sync_dir(dir)?;
    }
    Ok(aside)
}

/// Removes the segments that were set aside with a damaged journal. That stays, to be looked into.
fn remove_copies(disk: &dyn Disk, dir: &Path) -> io::Result<()> {
    let root = dir.join(layout::QUARANTINE);
    for entry in disk.list(&root)?.iter().filter(|it| it.name.starts_with(DAMAGED)) {
        for name in COPIES {
            if_present(remove_tree(disk, &root.join(&entry.name).join(name)))?;
        }
    }
    Ok(())
}

/// Opens a node's directory, or makes it an empty one if others can make up for its damage.
pub(crate) async fn open_or_start_anew(
    environment: Environment,
    file: &CardFile,
    options: Options,
    node: NodeId,
) -> Result<Replica, StartError> {
    let (card, dir) = (file.card().await, &file.dir);
    let may_start_anew =
        card.is_expendable && card.members.last().is_some_and(|it| it.node() == node);
    let open = || Replica::open(environment.clone(), dir, options);
    let (kind, why) = match may_start_anew && card.has_diverged {
        true => (DIVERGED, "its log differs from its cluster's".to_owned()),
        false => match open().await {
            Err(error) if may_start_anew && let Some(damage) = error.damage() => (DAMAGED, damage),
            opened => return Ok(opened?),
        },
    };
    let (disk, path) = (environment.disk.clone(), dir.clone());
    let aside = environment.blocking(move || set_aside(&*disk, &path, kind)).await;
    let aside = aside.map_err(|source| StartError::SetAside { why: why.clone(), source })?;
    tracing::error!(
        ?aside,
        "this node has set aside its data, and copies it anew from the others, since {why}; check \
         its drive, and delete what was set aside once the node is ready. That takes a majority of \
         sound nodes; without one, see `lowwater detach --help`"
    );
    let replica = open().await?;
    file.change(|card| card.has_diverged = false).await?;
    Ok(replica)
}

/// Keeps a running node ready to start anew, and tidies up after one that has.
#[derive(Clone)]
pub(crate) struct Healing {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) card: Arc<CardFile>,
}

impl Healing {
    /// Brings its card up to date with its cluster.
    pub(crate) async fn renew_card(&self) -> Result<(), StoreError> {
        let placement = self.shards.nodes.placement();
        let others =
            placement.members.iter().filter(|(it, _)| it.node() != self.shards.nodes.me.node());
        let others = Vec::from_iter(others.map(|(_, address)| address.clone()));
        let needs_me = |raft_shard: &RaftShard| {
            raft_shard.is_voter(self.shards.nodes.me) && raft_shard.voters().len() < REPLICAS
        };
        let is_spare =
            Some(self.shards.all()).filter(|it| !it.is_empty()).map(|it| !it.iter().any(needs_me));
        let renewed = self.card.change(|card| {
            card.note_member(self.shards.nodes.me);
            card.is_expendable =
                others.len() + 1 >= REPLICAS && is_spare.unwrap_or(card.is_expendable);
            (card.origin, card.others) =
                (self.shards.nodes.identity.charter.get().map(|it| it.origin), others);
        });
        renewed.await.map_err(|error| self.shards.store().note_error(error))
    }

    pub(crate) async fn keep_card_current(self) {
        loop {
            sleep(ROUND).await;
            // One that fails is tried in the next round.
            _ = self.renew_card().await;
        }
    }

    /// Frees the room of the segments that it set aside, once it has new ones or needs it for them.
    pub(crate) async fn clear_quarantine(self, readiness: Arc<Readiness>) {
        while !readiness.has_arrived.load(Relaxed) && !self.shards.nodes.report.read().is_disk_full
        {
            sleep(ROUND).await;
        }
        let (environment, dir) = (self.shards.store().environment(), self.card.dir.clone());
        let disk = environment.disk.clone();
        if let Err(error) =
            if_present(environment.blocking(move || remove_copies(&*disk, &dir)).await)
        {
            tracing::warn!(%error, "cannot remove the segments that were set aside; delete them");
        }
    }
}
