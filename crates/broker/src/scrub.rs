//! Reads every partition now and then, so that damage is found while a backup still has the data.
//!
//! It reads as a client does, and so checks each batch's checksum and offsets. What it finds is
//! kept in memory, until a later pass can read those offsets or they leave the log. In a
//! cluster a read that fails is enough for the node to replace the segment.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lowwater_access::Resource;
use lowwater_partition::{Partition, PartitionId, ReadError};
use lowwater_record::Offset;
use lowwater_segment::ReadLimit;
use lowwater_store::Store;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::service::Service;
use crate::stop::StopSignal;
use crate::topics::TopicCache;
use crate::{Damage, Settings, Topic};

/// A start has better things to do.
const FIRST_PASS_AFTER: Duration = Duration::from_secs(10 * 60);
const STEP_BYTES: usize = 1 << 20;
/// A step costs a seek, however little it reads.
const LEAST_STEP_BYTES: usize = 32 << 10;

/// With how often the partition's segments had been replaced by then.
type Finding = (Damage, u32);

/// The damage in each partition that has any, by its first offset.
#[derive(Default)]
pub(crate) struct Findings(Mutex<BTreeMap<PartitionId, BTreeMap<Offset, Finding>>>);

/// Looks for damage, and says what it has found.
pub type Scrub = Service<ScrubState>;

/// What [`Scrub`] owns and uses.
pub struct ScrubState {
    pub(crate) store: Arc<Store>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) cache: Arc<TopicCache>,
    pub(crate) stop: Arc<StopSignal>,
    pub(crate) findings: Findings,
}

impl Findings {
    fn note(&self, partition: PartitionId, damage: Damage, replacements: u32) {
        let found = (damage.clone(), replacements);
        let known = self.0.lock().entry(partition).or_default().insert(damage.from, found);
        if known.is_none() {
            tracing::error!("the scrub found damage: {damage}");
        }
    }

    fn forget(&self, partition: PartitionId, sound: std::ops::Range<Offset>) {
        if let Some(found) = self.0.lock().get_mut(&partition) {
            found.retain(|_, (it, _)| !sound.contains(&Offset(it.resume_at.0 - 1)));
        }
    }
}

enum Step {
    Sound { bytes: usize, next: Offset },
    Damaged(Damage),
    Done,
}

/// Blocks on the disk.
fn step(partition: &Partition, from: Offset, until: Offset) -> Step {
    match partition.read(from, ReadLimit { until, max_bytes: STEP_BYTES, ..ReadLimit::NONE }) {
        Ok(run) => Step::Sound { bytes: run.bytes.len(), next: run.next_offset },
        Err(ReadError::Expired { low, .. }) => Step::Sound { bytes: 0, next: low },
        Err(ReadError::Segment(error)) => {
            Damage::measure(partition, from, &error).map(Step::Damaged).unwrap_or_else(|| {
                tracing::error!(%error, "the scrub cannot read the rest of a partition");
                Step::Done
            })
        }
        Err(_) => Step::Done,
    }
}

impl Scrub {
    /// What the scrub has found in a topic, by partition and offset.
    pub fn damage(&self, topic: &Topic) -> Vec<Damage> {
        if !self.user.may(None, Resource::Topic, topic.name()) {
            return Vec::new();
        }
        let findings = self.findings.0.lock();
        let found = findings.range(topic.id().partitions()).flat_map(|(_, found)| found.values());
        let is_in_log = |(damage, replacements): &&Finding| {
            topic.partition(damage.partition).is_ok_and(|it| {
                it.bounds().low < damage.resume_at && it.replacements() == *replacements
            })
        };
        found.filter(is_in_log).map(|(damage, _)| damage.clone()).collect()
    }

    pub(crate) async fn run(self) {
        let interval = self.settings.scrub_interval;
        let mut rest = FIRST_PASS_AFTER.min(interval);
        while self.settings.scrub_bytes_per_second > 0 && self.rest(rest).await {
            self.findings.0.lock().retain(|id, _| self.store.partitions().get(*id).is_some());
            for topic in self.cache.all() {
                for partition in &topic.partitions {
                    self.scrub(partition).await;
                }
            }
            rest = interval;
        }
    }

    async fn scrub(&self, partition: &Arc<Partition>) {
        let bounds = partition.bounds();
        let mut from = bounds.low;
        while from < bounds.high && !partition.is_metadata_only() && self.is_running() {
            let (source, replacements) = (partition.clone(), partition.replacements());
            let read = move || step(&source, from, bounds.high);
            let bytes = match self.store.environment().blocking(read).await {
                Step::Sound { bytes, next } => {
                    self.findings.forget(partition.id(), from..next);
                    from = next;
                    bytes.max(LEAST_STEP_BYTES)
                }
                Step::Damaged(damage) => {
                    from = damage.resume_at;
                    self.findings.note(partition.id(), damage, replacements);
                    STEP_BYTES
                }
                Step::Done => return,
            };
            let seconds = bytes as f64 / self.settings.scrub_bytes_per_second as f64;
            self.rest(Duration::from_secs_f64(seconds)).await;
        }
    }

    fn is_running(&self) -> bool {
        !self.stop.is_raised() && self.store.check_running().is_ok()
    }

    /// False if the broker is stopping.
    async fn rest(&self, time: Duration) -> bool {
        tokio::select! {
            biased;
            () = self.stop.raised() => false,
            () = sleep(time) => self.is_running(),
        }
    }
}
