//! Giving a shard the state that it has on another node.
//!
//! The other node's state is all committed, so it may be installed whoever leads. Until the
//! checkpoint that follows, a crash leaves the shard as it was.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use lowwater_partition::{Intake, IntakeError, PartitionId, PartitionSnapshot, Want};
use lowwater_segment::{Segment, SegmentInfo};
use parking_lot::Mutex;

use super::{LogId, Replica};
use crate::checkpoint::ShardSnapshot;
use crate::{Environment, ShardId, StoreError, stored};

/// One shard at one moment: its state, and the segments of its partitions.
pub struct ShardImage(pub(crate) ShardSnapshot);

impl ShardImage {
    /// As it is sent.
    pub fn encode(&self) -> Bytes {
        stored::encode_shard(self.0.clone()).into()
    }

    /// The reverse of [`Self::encode`].
    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        stored::decode_shard(bytes).map(Self)
    }

    /// The last entry that it covers.
    pub fn applied(&self) -> Option<LogId> {
        self.0.state.applied()
    }

    /// Whether it names no records.
    pub fn is_outline(&self) -> bool {
        self.0.state.is_outline()
    }

    /// The same, for a node that is not to hold the records.
    pub fn stripped(mut self) -> Self {
        self.0.state.is_outline = true;
        self.0.partitions.iter_mut().for_each(PartitionSnapshot::strip);
        self
    }

    fn segments(&self) -> impl Iterator<Item = (PartitionId, &SegmentInfo)> {
        let held = self.0.partitions.iter().filter(|partition| !partition.is_outline());
        held.flat_map(|partition| partition.segments().map(|info| (partition.id, info)))
    }
}

/// Why a copy was not completed.
#[derive(Debug, thiserror::Error)]
pub enum CopyError {
    /// A newer image gets past it, and what was copied is kept.
    #[error("the shard changed while it was being copied")]
    Changed,
    /// One of the two has applied an entry that the cluster has lost.
    #[error("the two nodes have different records at the same offsets")]
    Contradicted,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<IntakeError> for CopyError {
    fn from(error: IntakeError) -> Self {
        match error {
            IntakeError::Changed => Self::Changed,
            IntakeError::Segment(error) => Self::Store(error.into()),
        }
    }
}

/// The segments that have been copied so far.
pub struct ShardCopy {
    replica: Arc<Replica>,
    shard: ShardId,
    /// The one partition that it is of, unless it is of all.
    only: Option<PartitionId>,
    intakes: BTreeMap<PartitionId, Arc<Mutex<Intake>>>,
}

impl Replica {
    /// A shard as it is now.
    pub fn image(&self, shard: ShardId) -> ShardImage {
        ShardImage(ShardSnapshot::of(&self.store.shards()[shard]).0)
    }

    /// The first of the batches that another node wants. `None` if their segment is gone.
    pub async fn read_wanted(&self, want: Want) -> Result<Option<Bytes>, StoreError> {
        let Some(partition) = self.store.partitions().get(want.partition) else { return Ok(None) };
        Ok(self.store.environment().blocking(move || partition.read_wanted(&want)).await?)
    }

    /// The index that an image must have reached before it can be installed as it is.
    pub fn least_to_install(&self, shard: ShardId, is_outline: bool) -> Option<u64> {
        let applied = self.store.shards()[shard].applied().map(|it| it.index);
        applied.max(self.shared().logs.lock()[shard].last_stripped().filter(|_| !is_outline))
    }
}

impl ShardCopy {
    /// Nothing has been copied yet.
    pub fn new(replica: Arc<Replica>, shard: ShardId) -> Self {
        Self { replica, shard, only: None, intakes: BTreeMap::new() }
    }

    /// A copy of one partition, which leaves the rest as it is. It takes only an image of the very
    /// entry that the shard has applied.
    pub fn of_partition(replica: Arc<Replica>, shard: ShardId, partition: PartitionId) -> Self {
        Self { only: Some(partition), ..Self::new(replica, shard) }
    }

    fn covers(&self, partition: PartitionId) -> bool {
        self.only.is_none_or(|only| only == partition)
    }

    /// What follows comes from another node, or another run of it.
    pub fn change_source(&mut self) {
        self.intakes.values().for_each(|intake| intake.lock().change_source());
    }

    async fn blocking<T: Send + 'static>(
        &self,
        intake: &Arc<Mutex<Intake>>,
        step: impl FnOnce(&mut Intake) -> Result<T, IntakeError> + Send + 'static,
    ) -> Result<T, CopyError> {
        let (store, intake) = (self.replica.store.clone(), intake.clone());
        let step = move || {
            store.check_space_to_stage()?;
            step(&mut intake.lock()).map_err(|error| match error.into() {
                CopyError::Store(error) => store.shared.note_error(error).into(),
                changed => changed,
            })
        };
        self.replica.store.environment().blocking(step).await
    }

    /// Has an intake for each of the image's partitions, and for no other.
    async fn prepare(&mut self, image: &ShardImage) -> Result<(), CopyError> {
        let replica = self.replica.clone();
        let manager = replica.store.partitions();
        let differs =
            |it: &PartitionSnapshot| manager.get(it.id).is_some_and(|own| own.contradicts(it));
        if image.0.partitions.iter().any(differs) {
            return Err(CopyError::Contradicted);
        }
        let wanted = BTreeSet::from_iter(image.0.partitions.iter().map(|it| it.id));
        let is_spent = |id: &_, it: &mut Arc<Mutex<Intake>>| {
            !wanted.contains(id) || !it.lock().is_current(manager)
        };
        let spent = Vec::from_iter(self.intakes.extract_if(.., is_spent).map(|it| it.1));
        abandon(&replica, spent).await;

        for theirs in image
            .0
            .partitions
            .iter()
            .filter(|it| self.covers(it.id) && !self.intakes.contains_key(&it.id))
            .collect::<Vec<_>>()
        {
            let mut intake = manager.intake(theirs);
            if intake.is_none() {
                self.shed_deleted(&wanted, image).await;
                replica.free_directories().await?;
                intake = manager.intake(theirs);
            }
            self.intakes.insert(theirs.id, Arc::new(Mutex::new(intake.ok_or(CopyError::Changed)?)));
        }
        Ok(())
    }

    /// Gives up the files of the partitions that a later state no longer has. They stay as
    /// outlines, since the entries up to their deletion may yet be applied.
    async fn shed_deleted(&self, wanted: &BTreeSet<PartitionId>, image: &ShardImage) {
        let shared = self.replica.shared();
        let _turn = shared.checkpoint_turn.lock().await;
        let shard = &shared.shards.read()[self.shard];
        if shard.applied() < image.applied() {
            let deleted = shard.partitions().filter(|it| !wanted.contains(&it.id()));
            deleted.for_each(|partition| shared.partitions.shed(partition));
        }
    }

    /// Copies what this node lacks of an image's segments, and says how much `fetch` brought.
    /// A segment that has gone meanwhile is passed over.
    pub async fn fetch<F, E>(
        &mut self,
        image: &ShardImage,
        mut fetch: impl FnMut(Want) -> F,
    ) -> Result<u64, E>
    where
        F: Future<Output = Result<Option<Bytes>, E>>,
        E: From<CopyError>,
    {
        self.prepare(image).await?;
        let mut fetched = 0;
        for (partition, &theirs) in image.segments() {
            let Some(intake) = self.intakes.get(&partition) else { continue };
            while !intake.lock().has(&theirs) {
                let Some(want) = self.blocking(intake, move |it| it.step(&theirs)).await? else {
                    continue;
                };
                let Some(run) = fetch(want).await? else { break };
                fetched += run.len() as u64;
                self.blocking(intake, move |it| it.receive(&want, run)).await?;
            }
        }
        Ok(fetched)
    }

    /// Gives the shard the state of an image that was just fetched, and returns what to await for
    /// that to be durable.
    pub async fn install(
        &mut self,
        image: ShardImage,
    ) -> Result<impl Future<Output = Result<(), StoreError>> + use<>, CopyError> {
        let shared = self.replica.shared().clone();
        {
            let _turn = shared.checkpoint_turn.lock().await;
            match self.only {
                Some(partition) => self.swap_in_partition(image, partition)?,
                None => self.swap_in(image)?,
            }
        }
        shared.wake_background();
        let replica = self.replica.clone();
        Ok(Environment::uninterrupted(async move {
            while replica.store.checkpoint().await.is_err() {
                replica.free_directories().await?;
            }
            Ok(())
        }))
    }

    fn swap_in_partition(&mut self, image: ShardImage, id: PartitionId) -> Result<(), CopyError> {
        let (shared, applied) = (self.replica.shared(), image.applied());
        let (manager, shards) = (&shared.partitions, shared.shards.write());
        let is_level = shards[self.shard].applied() == applied && !shards[self.shard].is_outline;
        let theirs = image.0.partitions.into_iter().find(|it| it.id == id && is_level);
        let theirs = theirs.ok_or(CopyError::Changed)?;
        let segments = self.assemble(&theirs).ok_or(CopyError::Changed)?;
        if let Some(intake) = self.intakes.remove(&id).and_then(Arc::into_inner) {
            intake.into_inner().install(theirs, segments, manager);
        }
        Ok(())
    }

    fn assemble(&self, theirs: &PartitionSnapshot) -> Option<Vec<Arc<Segment>>> {
        let intake = self.intakes.get(&theirs.id).filter(|it| Arc::strong_count(it) == 1)?.lock();
        intake.assemble(theirs).filter(|_| intake.is_current(self.replica.store.partitions()))
    }

    fn swap_in(&mut self, image: ShardImage) -> Result<(), CopyError> {
        let (is_outline, applied) = (image.is_outline(), image.applied().map(|it| it.index));
        if applied < self.replica.least_to_install(self.shard, is_outline) {
            return Err(CopyError::Changed);
        }
        let (shared, ShardSnapshot { mut state, partitions }) = (self.replica.shared(), image.0);
        let (manager, mut shards) = (&shared.partitions, shared.shards.write());
        let assembled: Option<Vec<_>> = partitions.iter().map(|it| self.assemble(it)).collect();
        state.partitions.clear();
        for (theirs, segments) in partitions.into_iter().zip(assembled.ok_or(CopyError::Changed)?) {
            if let Some(intake) = self.intakes.remove(&theirs.id).and_then(Arc::into_inner) {
                state
                    .partitions
                    .insert(theirs.id, intake.into_inner().install(theirs, segments, manager));
            }
        }

        let known_keys = shards.known_keys();
        let old = std::mem::replace(&mut shards[self.shard], state);
        old.memos.leave();
        shards[self.shard].memos.join(&known_keys, self.shard);
        for (id, partition) in old.partitions {
            if !shards[self.shard].partitions.contains_key(&id) {
                manager.delete(partition);
            }
        }
        self.replica.note_change(|changes| changes.is_sweeping = true);
        Ok(())
    }

    /// Gives up, and removes the copies.
    pub async fn abandon(self) {
        abandon(&self.replica, self.intakes.into_values().collect()).await;
    }
}

async fn abandon(replica: &Replica, intakes: Vec<Arc<Mutex<Intake>>>) {
    let store = replica.store.clone();
    let abandon = move || {
        for intake in intakes.into_iter().filter_map(Arc::into_inner) {
            if let Err(error) = intake.into_inner().abandon(store.partitions()) {
                tracing::warn!(%error, "a staged copy is left for the next start to remove");
            }
        }
    };
    replica.store.environment().blocking(abandon).await;
}
