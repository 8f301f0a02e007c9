//! Giving a shard the state that it has on another node.
//!
//! The other node's state is all committed, so it may be installed whoever leads. Until the
//! checkpoint that follows, a crash leaves the shard as it was.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use lowwater_partition::{Intake, IntakeError, PartitionId, PartitionSnapshot, Want};
use lowwater_segment::Segment;
use lowwater_state::{ShardId, ShardSnapshot};
use lowwater_store::{Environment, StoreError};
use parking_lot::Mutex;

use super::Replica;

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
                CopyError::Store(error) => store.note_error(error).into(),
                changed => changed,
            })
        };
        self.replica.store.environment().blocking(step).await
    }

    /// Has an intake for each of the image's partitions, and for no other.
    async fn prepare(&mut self, image: &ShardSnapshot) -> Result<(), CopyError> {
        let replica = self.replica.clone();
        let manager = replica.store.partitions();
        let differs =
            |it: &PartitionSnapshot| manager.get(it.id).is_some_and(|own| own.contradicts(it));
        if image.partitions.iter().any(differs) {
            return Err(CopyError::Contradicted);
        }
        let wanted = BTreeSet::from_iter(image.partitions.iter().map(|it| it.id));
        let is_spent = |id: &_, it: &mut Arc<Mutex<Intake>>| {
            !wanted.contains(id) || !it.lock().is_current(manager)
        };
        let spent = Vec::from_iter(self.intakes.extract_if(.., is_spent).map(|it| it.1));
        abandon(&replica, spent).await;

        for theirs in image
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
    /// metadata replicas, since the entries up to their deletion may yet be applied.
    async fn shed_deleted(&self, wanted: &BTreeSet<PartitionId>, image: &ShardSnapshot) {
        let store = &self.replica.store;
        let _paused = store.pause_checkpoints().await;
        let shard = &store.shards()[self.shard];
        if shard.applied() < image.state.applied() {
            let deleted = shard.partitions().filter(|it| !wanted.contains(&it.id()));
            deleted.for_each(|partition| store.partitions().shed(partition));
        }
    }

    /// Copies what this node lacks of an image's segments, and says how much `fetch` brought.
    /// A segment that has gone meanwhile is passed over.
    pub async fn fetch<F, E>(
        &mut self,
        image: &ShardSnapshot,
        mut fetch: impl FnMut(Want) -> F,
    ) -> Result<u64, E>
    where
        F: Future<Output = Result<Option<Bytes>, E>>,
        E: From<CopyError>,
    {
        self.prepare(image).await?;
        let mut fetched = 0;
        let with_records = image.partitions.iter().filter(|it| !it.is_metadata_only());
        let segments = with_records.flat_map(|it| it.segments().map(|info| (it.id, *info)));
        for (partition, theirs) in Vec::from_iter(segments) {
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
        image: ShardSnapshot,
    ) -> Result<impl Future<Output = Result<(), StoreError>> + use<>, CopyError> {
        let replica = self.replica.clone();
        {
            let _paused = replica.store.pause_checkpoints().await;
            match self.only {
                Some(partition) => self.swap_in_partition(image, partition)?,
                None => self.swap_in(image)?,
            }
        }

        Ok(Environment::uninterrupted(async move {
            while replica.store.checkpoint().await.is_err() {
                replica.free_directories().await?;
            }
            Ok(())
        }))
    }

    fn swap_in_partition(
        &mut self,
        image: ShardSnapshot,
        id: PartitionId,
    ) -> Result<(), CopyError> {
        let (store, applied) = (&self.replica.store, image.state.applied());
        let (manager, shards) = (store.partitions(), store.edit_shards());
        let is_level =
            shards[self.shard].applied() == applied && !shards[self.shard].is_metadata_only();
        let theirs = image.partitions.into_iter().find(|it| it.id == id && is_level);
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

    fn swap_in(&mut self, image: ShardSnapshot) -> Result<(), CopyError> {
        let (is_metadata_only, applied) =
            (image.state.is_metadata_only(), image.state.applied().map(|it| it.index));
        if applied < self.replica.least_to_install(self.shard, is_metadata_only) {
            return Err(CopyError::Changed);
        }
        let (store, ShardSnapshot { state, partitions }) = (self.replica.store.clone(), image);
        let (manager, mut shards) = (store.partitions(), store.edit_shards());
        let assembled: Option<Vec<_>> = partitions.iter().map(|it| self.assemble(it)).collect();
        let install = |(theirs, segments): (PartitionSnapshot, _)| {
            let intake = self.intakes.remove(&theirs.id).and_then(Arc::into_inner)?;
            Some(intake.into_inner().install(theirs, segments, manager))
        };
        let installed =
            partitions.into_iter().zip(assembled.ok_or(CopyError::Changed)?).filter_map(install);
        for gone in shards.replace(self.shard, state, installed) {
            manager.delete(gone);
        }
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
