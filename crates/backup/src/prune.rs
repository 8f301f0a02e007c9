//! Removing what no moment since a given time needs. A timeline's newest base always stays.

use std::collections::HashSet;
use std::time::Duration;

use lowwater_broker::Timestamp;
use lowwater_state::Timeline;
use serde::Serialize;

use crate::manifest::Manifest;
use crate::names::{BaseName, JournalName, Name, PieceName};
use crate::vault::Listed;
use crate::{Error, Vault};

/// A piece that no manifest names may belong to a backup under way. It stays until a manifest
/// that is this much newer has done without it.
pub(crate) const ORPHAN_GRACE: Duration = Duration::from_secs(24 * 60 * 60);

/// What was removed.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Pruned {
    pub bases: usize,
    pub objects: usize,
    pub bytes: u64,
}

/// Prunes one timeline, or all, so that every moment from `since` on can still be restored.
pub async fn prune(
    vault: &Vault,
    timeline: Option<Timeline>,
    since: Timestamp,
) -> Result<Pruned, Error> {
    let timelines = match timeline {
        Some(timeline) => vec![timeline],
        None => vault.timelines().await?,
    };
    if timelines.is_empty() {
        return Err(Error::NoBackup(vault.location().into()));
    }
    let mut pruned = Pruned::default();
    for timeline in timelines {
        let staged = vault.sweep(timeline).await?;
        pruned.objects += staged.len();
        pruned.bytes += staged.iter().sum::<u64>();
        prune_timeline(vault, timeline, since, &mut pruned).await?;
    }
    Ok(pruned)
}

async fn prune_timeline(
    vault: &Vault,
    timeline: Timeline,
    since: Timestamp,
    pruned: &mut Pruned,
) -> Result<(), Error> {
    let mut old = vault.list::<BaseName>(timeline, None).await?;
    old.sort_by_key(|base| base.name);
    let outside_window = old.iter().take_while(|it| it.name.taken_at <= since).count();
    let kept = old.split_off(outside_window.saturating_sub(1));
    let (Some(oldest), Some(newest)) = (kept.first(), kept.last()) else { return Ok(()) };

    // Nothing goes unless all that stays can be read, and the base that takes over is whole.
    let mut needed = HashSet::new();
    for base in &kept {
        let manifest = Manifest::read(vault, timeline, base.name).await?;
        if base.name == oldest.name && !old.is_empty() {
            manifest.check_present(vault, timeline).await?;
        }
        needed.extend(manifest.files.into_iter().flat_map(|file| file.pieces));
    }
    let mut released = HashSet::new();
    for base in &old {
        match Manifest::read(vault, timeline, base.name).await {
            Ok(manifest) => released.extend(manifest.files.into_iter().flat_map(|it| it.pieces)),
            // Its pieces will go as orphans.
            Err(Error::Damaged { .. } | Error::Missing { .. }) => {}
            Err(error) => return Err(error),
        }
    }
    let mut pieces = vault.list::<PieceName>(timeline, None).await?;
    pieces.retain(|piece| {
        let is_abandoned = piece.written_at + ORPHAN_GRACE < newest.written_at;
        !needed.contains(&piece.name) && (is_abandoned || released.contains(&piece.name))
    });
    let mut journal = vault.list::<JournalName>(timeline, None).await?;
    journal.retain(|it| it.name.lsns.end <= oldest.name.lsn);

    pruned.bases += old.len();
    remove(vault, timeline, old, pruned).await?;
    remove(vault, timeline, journal, pruned).await?;
    remove(vault, timeline, pieces, pruned).await
}

async fn remove(
    vault: &Vault,
    timeline: Timeline,
    objects: Vec<Listed<impl Name>>,
    pruned: &mut Pruned,
) -> Result<(), Error> {
    pruned.objects += objects.len();
    pruned.bytes += objects.iter().map(|it| it.bytes).sum::<u64>();
    vault.remove(objects.iter().map(|it| it.name.key(timeline)).collect()).await
}
