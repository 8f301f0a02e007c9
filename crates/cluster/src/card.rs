//! Which member a data directory is, and where the others are, kept apart from the journal.
//!
//! With it a node whose journal or snapshot is damaged still knows that others have its data, and can
//! show them whose place is its own. It is written anew whenever it is missing or out of date.

use std::path::PathBuf;

use lowwater_disk::layout;
use lowwater_journal::{Lsn, snapshot};
use lowwater_state::ShardId;
use lowwater_store::{Environment, Store, StoreError};
use serde::{Deserialize, Serialize};

use crate::ids::MemberId;
use crate::wire;

/// A node that heals is a new member each time, and may be damaged again before it is let in.
const REMEMBERED_MEMBERS: usize = 16;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Card {
    /// The members that the directory has been, the latest last.
    pub(crate) members: Vec<MemberId>,
    /// The addresses of the other nodes. Empty until it is in a cluster.
    pub(crate) others: Vec<String>,
    /// That of the cluster which it is in. It joins no other, which would lack what it set aside.
    pub(crate) origin: Option<u128>,
    /// It has nothing, or its cluster has a majority without it.
    pub(crate) is_expendable: bool,
    /// It has applied an entry that its cluster has not.
    pub(crate) has_diverged: bool,
}

impl Card {
    pub(crate) fn note_member(&mut self, member: MemberId) {
        self.members.retain(|it| it.node() == member.node() && *it != member);
        self.members.push(member);
        self.members.drain(..self.members.len().saturating_sub(REMEMBERED_MEMBERS));
    }
}

/// A directory's card, as it is on the disk.
pub(crate) struct CardFile {
    environment: Environment,
    pub(crate) dir: PathBuf,
    card: tokio::sync::Mutex<Card>,
}

impl CardFile {
    /// A card that cannot be read counts as a blank one.
    pub(crate) async fn open(environment: Environment, dir: PathBuf) -> Self {
        let (disk, path) = (environment.disk.clone(), dir.join(layout::MEMBER));
        let stored = environment.blocking(move || snapshot::read(&*disk, &path).ok()?).await;
        let card = stored.and_then(|(_, body)| wire::from_bytes(&body.bytes).ok());
        Self { environment, dir, card: tokio::sync::Mutex::new(card.unwrap_or_default()) }
    }

    pub(crate) async fn card(&self) -> Card {
        self.card.lock().await.clone()
    }

    /// Durable when this returns.
    pub(crate) async fn change(&self, edit: impl FnOnce(&mut Card)) -> Result<(), StoreError> {
        let mut stored = self.card.lock().await;
        let mut card = stored.clone();
        edit(&mut card);
        if card != *stored {
            let (disk, path) = (self.environment.disk.clone(), self.dir.join(layout::MEMBER));
            let bytes = wire::to_bytes(&card);
            self.environment
                .blocking(move || snapshot::write(&*disk, &path, Lsn(0), &bytes))
                .await?;
            *stored = card;
        }
        Ok(())
    }

    /// Stops the node, which a leader has asked to replace an entry that it has applied. No one fault
    /// leads here.
    pub(crate) async fn stop_diverged(&self, store: &Store, shard: ShardId) -> StoreError {
        let noted = self.change(|card| card.has_diverged = true).await;
        let is_healing = noted.is_ok() && self.card().await.is_expendable;
        store.fail(format!(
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
}
