//! Carrying out a plan: copy the base, replay the journal, and only then publish the directory.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use lowwater_disk::{Disk, DiskFile, OpenMode, RealDisk, Staging, layout};
use lowwater_state::Timeline;
use lowwater_store::Restored;
use lowwater_store::{Environment, Restore};
use tokio::sync::Semaphore;

use crate::manifest::StoredFile;
use crate::names::{Block, Name, PieceName};

use crate::{Error, Plan, Progress, Vault, blocking, frame};

/// In memory at once, over all files.
const BLOCKS: usize = 8;
const FILES: usize = 16;
const JOURNAL_READ_AHEAD: usize = 8;

/// Makes `dir`, which must be missing or empty, the broker as `plan` has it. If it fails or is
/// dropped, `dir` is left as it was. `progress` hears of the base's bytes.
///
/// Users that were deleted after that moment stay deleted. The errors are for what lies after it and
/// could not be read, where a deletion would have been missed.
pub async fn restore(
    vault: &Vault,
    plan: &Plan,
    dir: &Path,
    progress: Progress<'_>,
) -> Result<(Restored, Vec<Error>), Error> {
    let dir = dir.to_owned();
    let staging = Arc::new(blocking(move || Staging::begin(Arc::new(RealDisk), &dir)).await?);
    let job = Job { vault, plan, progress, staging, blocks: Semaphore::new(BLOCKS) };
    job.copy_base().await?;
    let restored = job.replay().await?;

    job.on_disk(Staging::publish).await?;
    Ok(restored)
}

pub(crate) struct Job<'a> {
    pub(crate) vault: &'a Vault,
    pub(crate) plan: &'a Plan,
    progress: Progress<'a>,
    pub(crate) staging: Arc<Staging>,
    blocks: Semaphore,
}

impl Job<'_> {
    /// The work keeps the staging directory, so that nothing is written after it is cleared.
    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Staging) -> T + Send + 'static,
    ) -> T {
        let staging = self.staging.clone();
        blocking(move || work(&staging)).await
    }

    async fn create_folders(&self) -> Result<(), Error> {
        let files = &self.plan.manifest.files;
        let folders = files.iter().flat_map(|file| Path::new(&file.path).ancestors().skip(1));
        let folders = BTreeSet::from_iter(folders.map(|it| self.staging.path().join(it)));
        let each =
            |path: &PathBuf| std::fs::create_dir_all(path).map_err(Error::io("create", path));
        self.on_disk(move |_| folders.iter().try_for_each(each)).await
    }

    /// The replay syncs the files when it finishes, by when most of them are written back.
    async fn copy_base(&self) -> Result<(), Error> {
        let paths = self.plan.manifest.files.iter().map(|file| Path::new(&file.path));
        let partitions =
            paths.filter_map(|it| it.strip_prefix(layout::TOPICS).ok()?.parent()?.to_str());
        let partitions = BTreeSet::from_iter(partitions.map(str::to_owned));
        self.on_disk(move |it| it.check_distinct(partitions.iter().map(String::as_str))).await?;
        self.create_folders().await?;
        let files = stream::iter(&self.plan.manifest.files).map(Ok);
        files
            .try_for_each_concurrent(FILES, |StoredFile { path, pieces }| {
                self.copy_file(
                    self.plan.timeline,
                    pieces,
                    self.staging.path().join(path),
                    self.progress,
                )
            })
            .await
    }

    pub(crate) async fn copy_file(
        &self,
        timeline: Timeline,
        pieces: &[PieceName],
        path: PathBuf,
        progress: Progress<'_>,
    ) -> Result<(), Error> {
        let created = path.clone();
        let file = self.on_disk(move |_| RealDisk.open(&created, OpenMode::Create)).await;
        let file = file.map_err(Error::io("create", &path))?;
        let blocks = pieces.iter().flat_map(|piece| {
            (0..piece.block_count())
                .map(move |number| Ok((piece.key(timeline), piece.block(number))))
        });
        let copy = |(key, block)| self.copy_block(key, block, file.clone(), path.clone(), progress);
        stream::iter(blocks).try_for_each_concurrent(BLOCKS, copy).await
    }

    async fn copy_block(
        &self,
        key: String,
        Block { number, in_file, in_object }: Block,
        file: Arc<dyn DiskFile>,
        path: PathBuf,
        progress: Progress<'_>,
    ) -> Result<(), Error> {
        let _room = self.blocks.acquire().await;
        let vault = self.vault.clone();
        let frame = vault.get(&key, Some(in_object)).await?;
        let bytes = in_file.end - in_file.start;
        self.on_disk(move |_| {
            let content =
                frame::open(&key, number, &frame).map_err(|it| vault.damaged(&key, it))?;
            if content.len() as u64 != bytes {
                return Err(vault.damaged(&key, "its length is wrong"));
            }
            file.write_all_at(&content, in_file.start).map_err(Error::io("write", &path))?;
            file.start_writeback(in_file);
            Ok(())
        })
        .await?;
        progress(bytes);
        Ok(())
    }

    /// Pieces of a journal in order, each with its key.
    pub(crate) fn read_journal(
        &self,
        keys: impl Iterator<Item = String>,
    ) -> impl Stream<Item = Result<(String, Bytes), Error>> {
        let read =
            move |key: String| async move { self.vault.read(&key).await.map(|it| (key, it)) };
        stream::iter(keys).map(read).buffered(JOURNAL_READ_AHEAD)
    }

    async fn replay(&self) -> Result<(Restored, Vec<Error>), Error> {
        let (timeline, until) = (self.plan.timeline, self.plan.until);
        let failed = |key: &str, why| Error::Replay { object: self.vault.describe(key), why };
        let mut last_key = self.plan.base.key(timeline);
        let begun = self.on_disk(|it| Restore::begin(&Environment::real(), it.path())).await;
        let mut restore = begun.map_err(|error| failed(&last_key, error.to_string()))?;

        let keys = self.plan.journal.iter().map(|piece| piece.key(timeline));
        let mut pieces = self.read_journal(keys);
        while let Some((key, bytes)) = pieces.try_next().await? {
            let applied;
            (applied, restore) =
                self.on_disk(move |_| (restore.apply(bytes, until), restore)).await;
            last_key = key;
            if !applied.map_err(|error| failed(&last_key, error.to_string()))? {
                break;
            }
        }
        drop(pieces);
        let unread = self.revoke(&mut restore).await;
        let finished = self.on_disk(|_| restore.finish()).await;
        Ok((finished.map_err(|error| failed(&last_key, error.to_string()))?, unread))
    }
}
