//! Bringing a partition to the state that another node has, by copying the segments that it lacks.
//!
//! - A segment that no compaction has touched is alike on every node. It is kept if it is whole
//!   here and not damaged, and else what can be read of it is copied locally.
//! - Copies are staged, as compaction's output is, so the checkpoint that names them commits them.
//! - The other node moves on meanwhile. Each newer snapshot of it is asked only for what it adds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use lowwater_record::{Offset, Timestamp, batches};
use lowwater_segment::{ReadLimit, Segment, SegmentError, SegmentInfo};
use serde::{Deserialize, Serialize};

use crate::manager::directory_name;
use crate::partition::Custody;
use crate::{Partition, PartitionId, PartitionManager, PartitionSnapshot};

const STEP_BYTES: usize = 2 << 20;
/// Puts the names of copies out of the reach of a compaction that runs beside them.
const GENERATIONS_SKIPPED: u32 = 1024;

/// Batches that a node lacks, of one segment of another node.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Want {
    pub partition: PartitionId,
    base_offset: Offset,
    generation: u32,
    from: Offset,
    until: Offset,
}

impl Want {
    fn read(&self, segment: &Segment) -> Result<Option<Bytes>, SegmentError> {
        let limit = ReadLimit { until: self.until, max_bytes: STEP_BYTES, ..ReadLimit::NONE };
        Ok(segment.read(self.from, limit)?.map(|run| run.bytes))
    }
}

/// Why a copy cannot go on as it is.
#[derive(Debug, thiserror::Error)]
pub enum IntakeError {
    /// Starting again from a newer snapshot gets past it.
    #[error("the partition changed while it was being copied")]
    Changed,
    #[error(transparent)]
    Segment(#[from] SegmentError),
}

struct Copy {
    segment: Arc<Segment>,
    /// The generation that it is a copy of, if compaction wrote that.
    compacted: Option<u32>,
    /// False once this node's own segment has no more to give.
    may_seed: bool,
    /// All that it has is synced. It can look whole before that, if a write or a sync failed.
    is_durable: bool,
}

/// One partition on its way to another node's state. Methods that may fail block on the disk.
pub struct Intake {
    partition: Arc<Partition>,
    generation: u32,
    /// By base offset.
    copies: BTreeMap<Offset, Copy>,
}

fn compacted_generation(info: &SegmentInfo) -> Option<u32> {
    info.is_compacted.then_some(info.generation)
}

impl Partition {
    /// The first of the batches that another node wants. `None` if their segment is gone.
    pub fn read_wanted(&self, want: &Want) -> Result<Option<Bytes>, SegmentError> {
        let segment = self.own_segment(want.base_offset);
        match segment.filter(|it| it.info().generation == want.generation).map(|it| want.read(&it))
        {
            None | Some(Err(SegmentError::Retired)) => Ok(None),
            Some(read) => read,
        }
    }

    fn own_segment(&self, base_offset: Offset) -> Option<Arc<Segment>> {
        let state = self.state.read();
        let at = state.sealed.partition_point(|it| it.info().base_offset() < base_offset);
        let segment = state.sealed.get(at).unwrap_or(&state.active);
        let is_it = !state.custody.is_metadata_only && segment.info().base_offset() == base_offset;
        is_it.then(|| segment.clone())
    }

    /// Whether a read has found one of its segments damaged.
    pub fn is_damaged(&self) -> bool {
        self.state.read().segments().any(|it| it.is_damaged())
    }

    /// How often its segments were replaced. What was learnt from earlier ones may be wrong.
    pub fn replacements(&self) -> u32 {
        self.state.read().replacements
    }

    /// Below this offset, tombstones may have gone that this node never had.
    pub fn compacted_elsewhere(&self) -> Offset {
        self.state.read().custody.compacted_elsewhere
    }
}

impl PartitionManager {
    /// Begins to take in a partition, which need not exist here. `None` if it needs a directory
    /// that still has other files.
    pub fn intake(&self, theirs: &PartitionSnapshot) -> Option<Intake> {
        let (id, name) = (theirs.id, &theirs.topic_name);
        let new = || self.load_empty(id, name.clone(), Arc::default(), true);
        let partition = self.get(id).unwrap_or_else(new);
        if !theirs.is_metadata_only() {
            let deleted = self.deleted.lock();
            let (directory, mut owners) = (partition.directory_key(), self.owners.lock());
            if deleted.contains_key(&directory_name(name, id.index))
                || owners.is_taken(&directory, id.topic)
            {
                return None;
            }
            owners.insert(&directory, id.topic);
        }
        let state = partition.state.read();
        let latest = state.segments().chain(&state.garbage).map(|it| it.info().generation).max();
        drop(state);
        let generation = latest.unwrap_or(0).saturating_add(GENERATIONS_SKIPPED);
        Some(Intake { partition, generation, copies: BTreeMap::new() })
    }
}

impl Intake {
    /// Whether it is still for the partition that commands go to, if there is one.
    pub fn is_current(&self, manager: &PartitionManager) -> bool {
        let known = manager.get(self.partition.id());
        !self.partition.is_deleted() && known.is_none_or(|it| Arc::ptr_eq(&it, &self.partition))
    }

    /// This node's segment that is `theirs`, or begins as it does.
    fn kin(&self, theirs: &SegmentInfo) -> Option<Arc<Segment>> {
        let own = self.partition.own_segment(theirs.base_offset())?;
        (!theirs.is_compacted && !own.info().is_compacted).then_some(own)
    }

    /// The segment that can stand for `theirs`, if there is one yet.
    fn whole(&self, theirs: &SegmentInfo) -> Option<Arc<Segment>> {
        let copy = self.copies.get(&theirs.base_offset());
        let copy = copy.filter(|it| it.is_durable && it.compacted == compacted_generation(theirs));
        let is_alike = |it: &Arc<Segment>| {
            let mut info = it.info();
            info.generation = theirs.generation;
            info == *theirs
        };
        self.kin(theirs)
            .filter(|it| !it.is_damaged())
            .filter(is_alike)
            .or(copy.map(|it| it.segment.clone()).filter(is_alike))
    }

    /// The source is another from now on, whose compaction has written other segments.
    pub fn change_source(&mut self) {
        // No segment has this generation, so these are begun again.
        self.copies.values_mut().for_each(|copy| copy.compacted = copy.compacted.map(|_| 0));
    }

    /// Whether a segment needs no more work.
    pub fn has(&self, theirs: &SegmentInfo) -> bool {
        self.whole(theirs).is_some()
    }

    /// Does a bounded amount of work on a segment, and says what the other node must give first.
    pub fn step(&mut self, theirs: &SegmentInfo) -> Result<Option<Want>, IntakeError> {
        let (base_offset, compacted) = (theirs.base_offset(), compacted_generation(theirs));
        if self.copies.get(&base_offset).is_none_or(|it| it.compacted != compacted) {
            self.discard(base_offset)?;
            let Partition { files, dir, .. } = &*self.partition;
            let interval = theirs.index_interval_bytes();
            let segment = Segment::create(files, dir, base_offset, self.generation, interval);
            let segment = Arc::new(segment);
            let copy = Copy { segment, compacted, may_seed: true, is_durable: false };
            self.copies.insert(base_offset, copy);
        }
        let Copy { segment, may_seed, .. } = &self.copies[&base_offset];
        if segment.info().bytes() >= theirs.bytes() || segment.info().is_sealed {
            if !segment.take_after(theirs) {
                self.discard(base_offset)?;
                return Err(IntakeError::Changed);
            }
            self.write_out(segment)?;
            // Now, so that the checkpoint that commits the copies is short.
            self.partition.needs_directory_sync.store(true, Relaxed);
            if let Err(error) = segment.sync() {
                // A second sync would succeed without what the first has lost.
                self.discard(base_offset)?;
                return Err(error.into());
            }
            self.copies.entry(base_offset).and_modify(|copy| copy.is_durable = true);
            return Ok(None);
        }

        let (from, until) = (segment.info().next_offset(), theirs.next_offset());
        let (partition, generation) = (self.partition.id(), theirs.generation);
        let want = Want { partition, base_offset, generation, from, until };
        let kin = self.kin(theirs).filter(|_| *may_seed);
        // What cannot be read here comes from the other node.
        if let Some(Ok(Some(own))) = kin.map(|kin| want.read(&kin)) {
            return self.receive(&want, own).map(|()| None);
        }
        self.copies.entry(base_offset).and_modify(|copy| copy.may_seed = false);
        Ok(Some(want))
    }

    /// Takes batches that [`Self::step`] has asked for.
    pub fn receive(&mut self, want: &Want, run: Bytes) -> Result<(), IntakeError> {
        let copy = self.copies.get_mut(&want.base_offset).ok_or(IntakeError::Changed)?;
        copy.is_durable = false;
        let segment = &copy.segment.clone();
        let mut rest = run.clone();
        for batch in batches(&run) {
            let (header, info) =
                (*batch.map_err(|_| IntakeError::Changed)?.header(), segment.info());
            if header.base_offset < info.next_offset()
                || !info.can_index(header.size as u64, header.next_offset())
            {
                return Err(IntakeError::Changed);
            }
            segment.append(&header, rest.split_to(header.size), Timestamp::NONE);
        }
        self.write_out(segment)
    }

    fn write_out(&self, segment: &Segment) -> Result<(), IntakeError> {
        // A deleted topic's directory may already belong to another.
        let mut has_directory = self.partition.has_directory.lock();
        if self.partition.is_deleted() {
            return Err(IntakeError::Changed);
        }
        self.partition.make_directory(&mut has_directory)?;
        Ok(segment.write_out()?)
    }

    fn discard(&mut self, base_offset: Offset) -> Result<(), SegmentError> {
        self.copies.remove(&base_offset).map_or(Ok(()), |copy| copy.segment.retire())
    }

    /// The segments that the partition would have in the state `theirs`, if none is lacking.
    pub fn assemble(&self, theirs: &PartitionSnapshot) -> Option<Vec<Arc<Segment>>> {
        let Partition { files, dir, .. } = &*self.partition;
        let find = |info: &SegmentInfo| match theirs.is_metadata_only() {
            true => Some(Arc::new(Segment::metadata_replica(files, dir, *info))),
            false => self.whole(info),
        };
        theirs.segments().map(find).collect()
    }

    /// Puts the partition in the state `theirs`, with the segments just assembled: for readers
    /// now, and on disk at the next checkpoint. None may be under way. Does no I/O.
    pub fn install(
        mut self,
        theirs: PartitionSnapshot,
        mut segments: Vec<Arc<Segment>>,
        manager: &PartitionManager,
    ) -> Arc<Partition> {
        let (partition, is_metadata_only) = (self.partition.clone(), theirs.is_metadata_only());
        if is_metadata_only {
            manager.shed(&partition);
        }
        {
            let state = &mut *partition.state.write();
            let mut spare = std::mem::take(&mut state.garbage);
            spare.extend(state.segments().filter(|_| !state.custody.is_metadata_only).cloned());
            spare.extend(std::mem::take(&mut self.copies).into_values().map(|it| it.segment));
            let kept = std::collections::BTreeSet::from_iter(segments.iter().map(Arc::as_ptr));
            spare.retain(|segment| !kept.contains(&Arc::as_ptr(segment)));
            state.garbage = spare;

            if let Some(active) = segments.pop() {
                state.active = active;
            }
            state.sealed_bytes = segments.iter().map(|segment| segment.info().bytes()).sum();
            state.sealed = segments.into();
            state.custody =
                Custody { is_metadata_only, compacted_elsewhere: theirs.progress.clean_until };
            (state.ledger, state.progress, state.aborted) =
                (theirs.ledger, theirs.progress, theirs.aborted);
            state.replacements += 1;
        }
        manager.partitions.insert(partition.id(), partition.clone());
        manager.note_change(&partition);
        partition.watchers().wake();
        partition
    }

    /// Gives up, and removes the copies.
    pub fn abandon(mut self, manager: &PartitionManager) -> Result<(), SegmentError> {
        let bases = Vec::from_iter(self.copies.keys().copied());
        let discarded = bases.into_iter().try_for_each(|base| self.discard(base));
        let partition = &self.partition;
        let has_records = manager.get(partition.id()).is_some_and(|it| !it.is_metadata_only());
        let deleted = manager.deleted.lock();
        let name = directory_name(partition.topic_name(), partition.id().index);
        if !has_records && !deleted.contains_key(&name) && manager.owns_directory(partition) {
            _ = partition.files.disk().remove_dir(&partition.dir);
            *partition.has_directory.lock() = false;
            manager.give_up_directory(partition);
        }
        discarded
    }
}

impl PartitionSnapshot {
    /// The same partition, for a node that is not to keep its records.
    pub fn strip(&mut self) {
        self.custody.is_metadata_only = true;
    }
}
