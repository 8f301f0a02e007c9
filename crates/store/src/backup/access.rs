//! Who could get at the data at one moment. A restore and a repair go back in time, but must not
//! undo what has been taken away since: a token that was revoked may have been stolen.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use lowwater_access::TokenHash;
use lowwater_disk::Disk;
use lowwater_journal::{Entry, Lsn, Piece};

use lowwater_state::{Command, Shard, ShardId};

use super::{RestoreError, batch_in};
use crate::OpenError;
use crate::files::read_snapshot_file;

/// The users of a broker, and whether it asks clients to sign in.
#[derive(Clone, Default)]
pub struct Access {
    users: BTreeMap<Arc<str>, TokenHash>,
    requires_sign_in: bool,
    /// The first entry that it has not seen.
    next: Lsn,
}

impl Access {
    /// As a metadata shard has it before the entry `next`.
    pub fn of(metadata: &Shard, next: Lsn) -> Self {
        let users =
            metadata.users().iter().map(|(name, it)| (name.clone(), it.credential.token_hash));
        let requires_sign_in = metadata.cluster_settings_or_implied().requires_sign_in;
        Self { users: users.collect(), requires_sign_in, next }
    }

    /// As a snapshot file has it.
    pub fn read(disk: &dyn Disk, path: &Path) -> Result<Self, OpenError> {
        let missing = || OpenError::MissingSnapshot(path.into());
        let (lsn, snapshot) = read_snapshot_file(disk, path)?.ok_or_else(missing)?;
        Ok(Self::of(snapshot.metadata(), lsn))
    }

    /// Takes in the entries of a piece of the journal that it has not seen.
    pub fn follow_piece(&mut self, piece: &Bytes) -> Result<(), RestoreError> {
        Piece::decode(piece)?.groups.iter().flatten().for_each(|entry| self.follow(entry));
        Ok(())
    }

    /// Takes in an entry, unless it has seen it. Entries before it may be missing.
    pub fn follow(&mut self, entry: &Entry) {
        if entry.lsn < self.next || entry.id.shard != ShardId::METADATA.0 {
            return;
        }
        self.next = Lsn(entry.lsn.0.saturating_add(1));
        let commands = batch_in(entry).and_then(|batch| batch.commands()).unwrap_or_default();
        commands.into_iter().for_each(|(_, command)| self.note(command));
    }

    fn note(&mut self, command: Command) {
        match command {
            Command::SetUser { name, user: Some(user) } => {
                self.users.insert(name, user.credential.token_hash);
                self.requires_sign_in = true;
            }
            Command::SetUser { name, user: None } => _ = self.users.remove(&name),
            Command::SetClusterSettings { settings } => {
                self.requires_sign_in = settings.requires_sign_in;
            }
            _ => {}
        }
    }

    /// Whether a token works in both.
    pub fn shares_a_user_with(&self, other: &Self) -> bool {
        self.users.iter().any(|(name, token)| other.users.get(name) == Some(token))
    }

    /// Takes away from a metadata shard what was taken away between this moment and a `later` one.
    /// Gives the users that it has deleted.
    pub fn revoke(&self, later: &Self, metadata: &mut Shard) -> Vec<Arc<str>> {
        // Stored first, since it may be implied by the users that are about to go.
        let mut settings = metadata.cluster_settings_or_implied();
        settings.requires_sign_in |= later.requires_sign_in;
        if settings.requires_sign_in {
            metadata.set_cluster_settings(settings);
        }
        metadata.revoke_users(|name, user| {
            let token = Some(&user.credential.token_hash);
            self.users.get(name) == token && later.users.get(name) != token
        })
    }
}
