//! Reading a store beyond the moment that is restored, for the users that were deleted after it.

use std::path::Path;

use futures_util::StreamExt;
use lowwater_disk::{RealDisk, layout};
use lowwater_state::Timeline;
use lowwater_store::{Access, Restore};

use crate::manifest::Manifest;
use crate::names::{BaseName, Name};
use crate::restore::Job;
use crate::{Error, History, blocking};

/// In the staging directory, while it is read.
const LATER_SNAPSHOT: &str = "later-snapshot";

impl Job<'_> {
    /// Takes away what any timeline has taken away since. Gives what it could not read: a restore
    /// to a moment before damage must work, so that is no failure.
    pub(crate) async fn revoke(&self, restore: &mut Restore) -> Vec<Error> {
        let (mut unread, restored) = (Vec::new(), restore.access());
        for timeline in [self.plan.timeline].iter().chain(&self.plan.other_timelines) {
            let is_own = *timeline == self.plan.timeline;
            let span = async {
                let mut history = History::read_recent(self.vault, *timeline).await?;
                // One that was restored from this lacks the users that were made after it began.
                let (first, from) = match history.bases.first().filter(|_| !is_own) {
                    Some(base) => (self.access_in(*timeline, *base).await?, base.lsn),
                    None => (restored.clone(), restore.lsn()),
                };
                if is_own || first.shares_a_user_with(&restored) {
                    let last = self.latest_access(&mut history, &first, from, &mut unread).await?;
                    restore.revoke(&first, &last);
                }
                Ok(())
            };
            let failure = span.await.err();
            unread.extend(failure);
        }
        unread
    }

    /// The end of a history, given how things stood at the LSN `from`.
    async fn latest_access(
        &self,
        history: &mut History,
        first: &Access,
        mut from: u64,
        unread: &mut Vec<Error>,
    ) -> Result<Access, Error> {
        let (timeline, mut access) = (history.timeline, first.clone());
        for base in Vec::from_iter(history.bases.iter().rev().filter(|it| it.lsn > from)) {
            match self.access_in(timeline, *base).await {
                Ok(found) => {
                    (access, from) = (found, base.lsn);
                    break;
                }
                Err(error) => unread.push(error),
            }
        }
        history.list_journal_from(self.vault, from).await?;
        let keys =
            history.journal.iter().filter(|it| it.lsns.end > from).map(|it| it.key(timeline));
        let mut pieces = self.read_journal(keys);
        while let Some(piece) = pieces.next().await {
            let followed = piece.and_then(|(key, bytes)| {
                access.follow_piece(&bytes).map_err(|fault| self.vault.damaged(&key, fault))
            });
            unread.extend(followed.err());
        }
        Ok(access)
    }

    async fn access_in(&self, timeline: Timeline, base: BaseName) -> Result<Access, Error> {
        let (manifest, key) =
            (Manifest::read(self.vault, timeline, base).await?, base.key(timeline));
        let wanted = Path::new(layout::JOURNAL).join(layout::SNAPSHOT);
        let snapshot = manifest.files.iter().find(|file| Path::new(&file.path) == wanted);
        let snapshot = snapshot.ok_or_else(|| self.vault.damaged(&key, "it names no snapshot"))?;
        let path = self.staging.path().join(LATER_SNAPSHOT);
        let copied = self.copy_file(timeline, &snapshot.pieces, path.clone(), &|_| {}).await;
        let read = blocking(move || {
            let read = Access::read(&RealDisk, &path);
            std::fs::remove_file(&path).map(|()| read).map_err(Error::io("remove", &path))
        });
        copied.and(read.await)?.map_err(|fault| self.vault.damaged(&key, fault))
    }
}
