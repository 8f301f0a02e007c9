//! A node that cannot trust its journal or its snapshot starts anew, and copies all from the others.
//!
//! It sets its files aside, and joins as a new member in the place of the one that it was. So nothing
//! that it promised is taken for kept. Only a cluster that has a majority of every shard without it can
//! let it in, and until then all that was set aside stays.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_disk::{Disk, create_dir_durably, layout, remove_tree};
use lowwater_store::replica::Replica;
use lowwater_store::{Environment, Options, ShardId, StoreError};
use tokio::time::sleep;

use crate::card::Wallet;
use crate::group::Group;
use crate::node::Node;
use crate::placement::REPLICAS;
use crate::upkeep::ROUND;
use crate::{NodeId, StartError};

/// What the directories in the quarantine are called, before their numbers.
const DAMAGED: &str = "damaged-";
const DIVERGED: &str = "diverged-";
const COPIES: [&str; 2] = [layout::TOPICS, layout::TABLES];

fn if_present(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Moves a node's data into its quarantine, and says where. The journal goes after the segments, so a start that is
/// interrupted meets the same damage again.
fn set_aside(disk: &dyn Disk, dir: &Path, kind: &str) -> io::Result<PathBuf> {
    let (_lock, root) = (disk.lock(dir)?, dir.join(layout::QUARANTINE));
    create_dir_durably(disk, &root)?;
    let number_of = |name: &str| name.strip_prefix(kind)?.parse::<u32>().ok();
    let last = disk.list(&root)?.iter().filter_map(|it| number_of(&it.name)).max();
    let aside = root.join(format!("{kind}{}", last.map_or(1, |last| u64::from(last) + 1)));
    create_dir_durably(disk, &aside)?;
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
    wallet: &Wallet,
    options: Options,
    node: NodeId,
) -> Result<Replica, StartError> {
    let (card, dir) = (wallet.card().await, &wallet.dir);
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
    wallet.change(|card| card.has_diverged = false).await?;
    Ok(replica)
}

impl Node {
    /// Brings its card up to date with its cluster.
    pub(crate) async fn renew_card(&self) -> Result<(), StoreError> {
        let placement = self.placement();
        let others = placement.members.iter().filter(|(it, _)| it.node() != self.me.node());
        let others = Vec::from_iter(others.map(|(_, address)| address.clone()));
        let needs_me = |group: &Group| group.is_voter(self.me) && group.voters().len() < REPLICAS;
        let is_spare = self.groups.get().map(|groups| !groups.iter().any(needs_me));
        let renewed = self.wallet.change(|card| {
            card.note_member(self.me);
            card.is_expendable =
                others.len() + 1 >= REPLICAS && is_spare.unwrap_or(card.is_expendable);
            (card.origin, card.others) = (self.charter.get().map(|it| it.origin), others);
        });
        renewed.await.map_err(|error| self.replica.note_error(error))
    }

    pub(crate) async fn keep_card_current(self: Arc<Self>) {
        loop {
            sleep(ROUND).await;
            // One that fails is tried in the next round.
            _ = self.renew_card().await;
        }
    }

    /// Stops the node, which a leader has asked to replace an entry that it has applied. No one fault
    /// leads here.
    pub(crate) async fn stop_diverged(&self, shard: ShardId) -> StoreError {
        let noted = self.wallet.change(|card| card.has_diverged = true).await;
        let is_healing = noted.is_ok() && self.wallet.card().await.is_expendable;
        self.replica.fail(format!(
            "this node has applied an entry of shard {} that its leader lacks, so a disk has lost \
             what it had synced; {}",
            shard.0,
            match is_healing {
                true => "start it again, and it sets its data aside and copies the cluster's",
                false =>
                    "keep its data directory, and start it on an empty one with --join --replace",
            }
        ))
    }

    /// Frees the room of the segments that it set aside, once it has new ones or needs it for them.
    pub(crate) async fn clear_quarantine(self: Arc<Self>) {
        while !self.has_arrived.load(Relaxed) && !self.report.read().is_disk_full {
            sleep(ROUND).await;
        }
        let (environment, dir) = (self.replica.store().environment(), self.wallet.dir.clone());
        let disk = environment.disk.clone();
        if let Err(error) =
            if_present(environment.blocking(move || remove_copies(&*disk, &dir)).await)
        {
            tracing::warn!(%error, "cannot remove the segments that were set aside; delete them");
        }
    }
}
