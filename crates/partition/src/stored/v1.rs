//! Format version 1.

use std::collections::BTreeMap;
use std::sync::Arc;

use lowwater_record::Offset;
use lowwater_retention::{Cleanings, TopicConfig};
use lowwater_segment::SegmentInfo;
use serde::Deserialize;

use super::v2;
use crate::PartitionId;
use crate::epochs::Epochs;
use crate::marks::Marks;
use crate::producers::Producers;

/// One partition.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Partition {
    id: PartitionId,
    topic_name: Arc<str>,
    sealed: Vec<SegmentInfo>,
    active: SegmentInfo,
    ledger: Ledger,
    progress: Progress,
    aborted: v2::Aborted,
    #[serde(default)]
    custody: v2::Custody,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Ledger {
    config: Arc<TopicConfig>,
    marks: Marks,
    config_version: u64,
    rolls_since_mark_moved: u32,
    cleanings: Cleanings,
    appended_bytes: u64,
    freed_bytes: u64,
    epochs: Epochs,
    producers: Producers,
    open: BTreeMap<i64, Open>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Open {
    transaction: u128,
    epoch: i16,
    first_offset: Option<Offset>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Progress {
    clean_until: Offset,
    first_tombstone: Option<Offset>,
}

impl From<Partition> for v2::Partition {
    fn from(old: Partition) -> Self {
        let Partition { id, topic_name, sealed, active, ledger, progress, aborted, custody } = old;
        let Progress { clean_until, first_tombstone } = progress;
        let progress = v2::Progress { clean_until, first_tombstone, erased_until: Offset::ZERO };
        let open = |(producer, Open { transaction, epoch, first_offset })| {
            (producer, v2::Open { transaction, epoch, first_offset, offsets: Default::default() })
        };
        let ledger = v2::Ledger {
            config: ledger.config,
            marks: ledger.marks,
            config_version: ledger.config_version,
            rolls_since_mark_moved: ledger.rolls_since_mark_moved,
            cleanings: ledger.cleanings,
            appended_bytes: ledger.appended_bytes,
            freed_bytes: ledger.freed_bytes,
            epochs: ledger.epochs,
            producers: ledger.producers,
            open: ledger.open.into_iter().map(open).collect(),
            hidden: Default::default(),
            landmarks: Default::default(),
        };
        Self { id, topic_name, sealed, active, ledger, progress, aborted, custody }
    }
}
