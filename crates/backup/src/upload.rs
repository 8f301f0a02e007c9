//! Writing a base: the pieces that the store lacks, and then the manifest.
//!
//! What the store has is learnt from a listing, so a run also takes up after an interrupted one.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use lowwater_store::{Base, BaseFile, BaseManifest};
use object_store::PutPayload;
use serde::Serialize;
use tokio::sync::Semaphore;

use crate::manifest::{Manifest, StoredFile};
use crate::names::{BLOCK_BYTES, BaseName, Name, PIECE_BYTES, PieceName};
use crate::{Error, History, Progress, Vault, frame};

/// S3 takes no part under 5 MiB but the last.
const BLOCKS_IN_PART: u64 = 2;
const MEMORY_BYTES: usize = 32 << 20;
const CONCURRENCY: usize = 16;

/// A pinned base, in this process or another.
pub trait BaseSource: Sync {
    fn manifest(&self) -> &BaseManifest;

    fn read<'a>(&'a self, path: &'a str, range: Range<u64>) -> BoxFuture<'a, Result<Bytes, Error>>;
}

impl BaseSource for Base {
    fn manifest(&self) -> &BaseManifest {
        Base::manifest(self)
    }

    fn read<'a>(&'a self, path: &'a str, range: Range<u64>) -> BoxFuture<'a, Result<Bytes, Error>> {
        async move { Ok(Base::read(self, path, range).await.map_err(lowwater_broker::Error::from)?) }
            .boxed()
    }
}

/// What a base has, and how much of that was new to the store.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Uploaded {
    pub files: usize,
    pub bytes: u64,
    pub sent_bytes: u64,
}

/// Stores a base. `progress` also hears of the bytes that need not be sent.
pub async fn upload(
    vault: &Vault,
    source: &dyn BaseSource,
    progress: Progress<'_>,
) -> Result<Uploaded, Error> {
    let base = source.manifest();
    if History::read_recent(vault, base.timeline).await?.was_ahead_of(base.lsn, base.taken_at) {
        return Err(Error::Diverged(vault.describe(&base.timeline.to_string())));
    }
    vault.sweep(base.timeline).await?;
    let mut stored = HashMap::<String, Vec<Range<u64>>>::new();
    for piece in vault.list::<PieceName>(base.timeline, None).await? {
        if piece.bytes == piece.name.object_bytes() {
            stored.entry(piece.name.file).or_default().push(piece.name.range);
        }
    }

    let (mut files, mut seams, mut wanted) = (Vec::new(), Vec::new(), Vec::new());
    for (nth, file) in base.files.iter().enumerate() {
        let id = PieceName::file_of(file.identity.as_deref());
        let ranges = cover(file.bytes, stored.get(&id).map_or(&[], Vec::as_slice));
        let mut pieces: Vec<PieceName> = Vec::new();
        let mut follows_stored = false;
        for (range, is_stored) in ranges {
            let piece = PieceName { file: id.clone(), range };
            if !is_stored {
                seams.extend(pieces.last().filter(|_| follows_stored).map(|it| (file, it.clone())));
                wanted.push((file, piece.clone()));
            }
            follows_stored = is_stored;
            pieces.push(piece);
        }
        // A partition's last log is where two copies of a directory part.
        let is_last = base.files.get(nth + 1).is_none_or(|next| folder(next) != folder(file));
        seams.extend(
            pieces.last().filter(|_| follows_stored && is_last).map(|it| (file, it.clone())),
        );
        files.push(StoredFile { path: file.path.clone(), pieces });
    }
    let manifest = Manifest { files };
    manifest.check().map_err(|why| Error::Source(format!("the base is not sound: {why}")))?;
    let bytes = manifest.pieces().map(PieceName::bytes).sum();
    let sent_bytes = wanted.iter().map(|(_, piece)| piece.bytes()).sum();
    progress(bytes - sent_bytes);

    let sender = Sender { vault, source, progress, memory: Semaphore::new(MEMORY_BYTES) };
    run_all(seams.iter().map(|(file, piece)| sender.check_seam(file, piece)).collect()).await?;
    run_all(wanted.iter().map(|(file, piece)| sender.send(file, piece)).collect()).await?;
    // A prune may have run meanwhile.
    manifest.check_present(vault, base.timeline).await.map_err(|error| match error {
        Error::Missing { object } => {
            Error::Source(format!("{object} was removed during the backup; run it again"))
        }
        other => other,
    })?;
    let name = BaseName { lsn: base.lsn, taken_at: base.taken_at };
    manifest.write(vault, &name.key(base.timeline)).await?;
    Ok(Uploaded { files: base.files.len(), bytes, sent_bytes })
}

fn folder(file: &BaseFile) -> Option<&str> {
    file.path.rsplit_once('/').map(|(folder, _)| folder)
}

async fn run_all(steps: Vec<impl Future<Output = Result<(), Error>>>) -> Result<(), Error> {
    stream::iter(steps).buffer_unordered(CONCURRENCY).try_collect().await
}

/// Ranges that make up `0..bytes`, each with whether it is one of `stored`.
fn cover(bytes: u64, stored: &[Range<u64>]) -> Vec<(Range<u64>, bool)> {
    let (mut ranges, mut start) = (Vec::new(), 0);
    while start < bytes {
        let usable = || stored.iter().filter(|it| it.end <= bytes);
        let known = usable().filter(|it| it.start == start).map(|it| it.end).max();
        let end = known.unwrap_or_else(|| {
            let next = usable().map(|it| it.start).filter(|it| *it > start).min();
            next.unwrap_or(bytes).min((start / PIECE_BYTES + 1).saturating_mul(PIECE_BYTES))
        });
        ranges.push((start..end, known.is_some()));
        start = end;
    }
    ranges
}

struct Sender<'a> {
    vault: &'a Vault,
    source: &'a dyn BaseSource,
    progress: Progress<'a>,
    memory: Semaphore,
}

impl Sender<'_> {
    async fn reserve(&self, piece: &PieceName) -> impl Send + '_ {
        self.memory.acquire_many(piece.bytes().min(BLOCKS_IN_PART * BLOCK_BYTES) as u32).await
    }

    async fn read(&self, file: &BaseFile, range: Range<u64>) -> Result<Bytes, Error> {
        let bytes = self.source.read(&file.path, range.clone()).await?;
        if bytes.len() as u64 != range.end - range.start {
            let (path, got) = (&file.path, bytes.len());
            return Err(Error::Source(format!(
                "the broker gave {got} bytes for {range:?} of {path:?}; run the backup again"
            )));
        }
        Ok(bytes)
    }

    /// Copies of a data directory share identities, so new bytes go only after ones that match.
    async fn check_seam(&self, file: &BaseFile, piece: &PieceName) -> Result<(), Error> {
        let _room = self.reserve(piece).await;
        let key = piece.key(self.source.manifest().timeline);
        let last = piece.block(piece.block_count() - 1);
        let end = last.in_object.end;
        let stored = self.vault.get(&key, Some(end - frame::CHECKSUM_BYTES as u64..end)).await?;
        if *stored != frame::checksum(&key, last.number, &self.read(file, last.in_file).await?) {
            return Err(Error::Diverged(self.vault.describe(&key)));
        }
        Ok(())
    }

    async fn send(&self, file: &BaseFile, piece: &PieceName) -> Result<(), Error> {
        let _room = self.reserve(piece).await;
        let key = &piece.key(self.source.manifest().timeline);
        let part = |part: u64| async move {
            let mut frames = Vec::new();
            let first = part * BLOCKS_IN_PART;
            for number in first..piece.block_count().min(first + BLOCKS_IN_PART) {
                let content = self.read(file, piece.block(number).in_file).await?;
                (self.progress)(content.len() as u64);
                frames.extend(frame::seal(key, number, content));
            }
            Ok(PutPayload::from_iter(frames))
        };
        self.vault.write_parts(key, piece.block_count().div_ceil(BLOCKS_IN_PART), part).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_store_lacks_is_wanted() {
        const PIECE: u64 = PIECE_BYTES;
        assert_eq!(cover(0, &[]), []);
        assert_eq!(cover(9, &[0..4, 4..6]), [(0..4, true), (4..6, true), (6..9, false)]);
        assert_eq!(cover(9, &[0..12, 4..9]), [(0..4, false), (4..9, true)]);
        assert_eq!(
            cover(PIECE + 1, &[0..2, 0..4]),
            [(0..4, true), (4..PIECE, false), (PIECE..PIECE + 1, false)]
        );
    }
}
