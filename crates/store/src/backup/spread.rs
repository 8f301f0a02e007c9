//! A base of a cluster: each shard as one of its holders has it, put together as if one node had
//! taken a checkpoint. The logs stay pinned where they are.

use std::pin::Pin;

use bytes::Bytes;
use lowwater_journal::Lsn;
use lowwater_segment::{SegmentError, SegmentInfo};

use super::base::{SNAPSHOT_FILE, logs_known_by};
use super::{Base, BaseFile, BaseManifest, Pins, Timeline};
use crate::checkpoint::{ShardSnapshot, Snapshot};
use crate::recovery::Layout;
use crate::replica::{Replica, Replication, ShardImage};
use crate::time::Saved;
use crate::{Environment, Now, ShardId, StoreError};

/// The logs of a base, on whichever nodes have pinned them. Dropping it lets them go.
pub trait PinnedLogs: Send + Sync {
    /// As [`Pins::read`].
    fn read<'a>(
        &'a self,
        path: &'a str,
        from: u64,
        len: usize,
    ) -> Pin<Box<dyn Future<Output = Result<Bytes, StoreError>> + Send + 'a>>;
}

impl ShardImage {
    /// Its logs, as the node that is known by `holder` has pinned them.
    pub fn logs(&self, holder: u64) -> impl Iterator<Item = BaseFile> {
        // A generation may come again on a node that has given a shard up and taken it back.
        let version = move |info: &SegmentInfo| match info.is_compacted {
            true => format!("{holder:x}-{}-{}", info.generation, info.bytes()),
            false => "0".to_owned(),
        };
        self.0.partitions.iter().flat_map(move |partition| logs_known_by(partition, version))
    }
}

impl Replica {
    /// These shards as they are now, and what to await at once for their logs to be pinned. That
    /// fails if a checkpoint has come between and removed one.
    pub fn pin_shards(
        &self,
        shards: &[ShardId],
    ) -> (Vec<ShardImage>, impl Future<Output = Result<Pins, StoreError>> + Send + use<>) {
        let (store, mut images, mut files) = (self.store(), Vec::new(), Vec::new());
        for shard in shards {
            let (image, captures) = ShardSnapshot::of(&store.shards()[*shard]);
            files.extend(image.partitions.iter().cloned().zip(captures));
            images.push(ShardImage(image));
        }
        let (shared, name) = (store.shared.clone(), format!("{:032x}", store.random_id()));
        let pinned = Environment::uninterrupted(async move {
            let (_turn, this) = (shared.checkpoint_turn.lock().await, shared.clone());
            let link = move || {
                let mut pins = Pins::create(&this, &name)?;
                pins.is_replicated = true;
                for (partition, capture) in &files {
                    capture.write_out()?;
                    pins.link(partition, capture)?;
                }
                Ok::<_, SegmentError>(pins)
            };
            Ok(shared.environment.blocking(link).await?)
        });
        (images, pinned)
    }

    /// Makes a base of an image of each shard, in order. `files` are their logs.
    pub async fn join_base(
        &self,
        timeline: Timeline,
        images: Vec<ShardImage>,
        mut files: Vec<BaseFile>,
        logs: Box<dyn PinnedLogs>,
    ) -> Result<Base, StoreError> {
        let (store, mut shards) = (self.store(), Vec::from_iter(images.into_iter().map(|it| it.0)));
        // Appends that still wait in a shard go too. They have not been acknowledged.
        shards.iter_mut().for_each(|it| it.state.replication = Replication::default());
        let lsn = shards.iter().map(|it| it.state.applied_index).sum();
        let Now { at: taken_at, uptime, .. } = store.now();
        let time = Saved { uptime, ..Saved::at(taken_at) };
        let snapshot =
            Snapshot { time, shards, timeline: Some(timeline), ..Snapshot::empty(taken_at) };
        let (shared, name) = (store.shared.clone(), format!("{:032x}", store.random_id()));
        let write = move || {
            let pins = Pins::create(&shared, &name)?;
            snapshot.write(&*shared.environment.disk, &Layout::new(&pins.dir), Lsn(lsn))?;
            files.push(pins.whole_file(SNAPSHOT_FILE)?);
            files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
            let manifest = BaseManifest { timeline, lsn, taken_at, files };
            Ok(Base { pins, manifest, logs: Some(logs) })
        };
        store.environment().blocking(write).await
    }
}
