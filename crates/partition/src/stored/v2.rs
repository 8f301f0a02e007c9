//! Format version 2, which is the one that is written.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use lowwater_record::Offset;
use lowwater_retention::{self as retention, Cleanings, Landmarks, OffsetSet, TopicConfig};
use lowwater_segment::SegmentInfo;
use serde::{Deserialize, Serialize};

use crate::epochs::Epochs;
use crate::marks::Marks;
use crate::producers::Producers;
use crate::transactions::{self, AbortedTransactions, OpenTransactions};
use crate::{PartitionId, PartitionSnapshot, partition};

/// One partition.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Partition {
    pub(super) id: PartitionId,
    pub(super) topic_name: Arc<str>,
    pub(super) sealed: Vec<SegmentInfo>,
    pub(super) active: SegmentInfo,
    pub(super) ledger: Ledger,
    pub(super) progress: Progress,
    pub(super) aborted: Aborted,
    pub(super) custody: Custody,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Ledger {
    pub(super) config: Arc<TopicConfig>,
    pub(super) marks: Marks,
    pub(super) config_version: u64,
    pub(super) rolls_since_mark_moved: u32,
    pub(super) cleanings: Cleanings,
    pub(super) appended_bytes: u64,
    pub(super) freed_bytes: u64,
    pub(super) epochs: Epochs,
    pub(super) producers: Producers,
    pub(super) open: BTreeMap<i64, Open>,
    pub(super) hidden: OffsetSet,
    pub(super) landmarks: Landmarks,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Open {
    pub(super) transaction: u128,
    pub(super) epoch: i16,
    pub(super) first_offset: Option<Offset>,
    pub(super) offsets: OffsetSet,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Progress {
    pub(super) clean_until: Offset,
    pub(super) first_tombstone: Option<Offset>,
    pub(super) erased_until: Offset,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Aborted {
    by_producer: BTreeMap<i64, VecDeque<(Offset, Offset)>>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Custody {
    #[serde(rename = "is_outline")]
    is_metadata_only: bool,
    compacted_elsewhere: Offset,
}

impl From<PartitionSnapshot> for Partition {
    fn from(live: PartitionSnapshot) -> Self {
        let retention::Progress { clean_until, first_tombstone, erased_until } = live.progress;
        let partition::Custody { is_metadata_only, compacted_elsewhere } = live.custody;
        Self {
            id: live.id,
            topic_name: live.topic_name,
            sealed: live.sealed,
            active: live.active,
            ledger: live.ledger.into(),
            progress: Progress { clean_until, first_tombstone, erased_until },
            aborted: Aborted { by_producer: live.aborted.by_producer },
            custody: Custody { is_metadata_only, compacted_elsewhere },
        }
    }
}

impl From<Partition> for PartitionSnapshot {
    fn from(stored: Partition) -> Self {
        let Progress { clean_until, first_tombstone, erased_until } = stored.progress;
        let Custody { is_metadata_only, compacted_elsewhere } = stored.custody;
        Self {
            id: stored.id,
            topic_name: stored.topic_name,
            sealed: stored.sealed,
            active: stored.active,
            ledger: stored.ledger.into(),
            progress: retention::Progress { clean_until, first_tombstone, erased_until },
            aborted: AbortedTransactions { by_producer: stored.aborted.by_producer, version: 0 },
            custody: partition::Custody { is_metadata_only, compacted_elsewhere },
        }
    }
}

impl From<partition::Ledger> for Ledger {
    fn from(live: partition::Ledger) -> Self {
        let open =
            |(producer, transactions::Open { transaction, epoch, first_offset, offsets })| {
                (producer, Open { transaction, epoch, first_offset, offsets })
            };
        Self {
            config: live.config,
            marks: live.marks,
            config_version: live.config_version,
            rolls_since_mark_moved: live.rolls_since_mark_moved,
            cleanings: live.cleanings,
            appended_bytes: live.appended_bytes,
            freed_bytes: live.freed_bytes,
            epochs: live.epochs,
            producers: live.producers,
            open: live.open.0.into_iter().map(open).collect(),
            hidden: live.hidden,
            landmarks: live.landmarks,
        }
    }
}

impl From<Ledger> for partition::Ledger {
    fn from(stored: Ledger) -> Self {
        let open = |(producer, Open { transaction, epoch, first_offset, offsets })| {
            (producer, transactions::Open { transaction, epoch, first_offset, offsets })
        };
        Self {
            config: stored.config,
            marks: stored.marks,
            config_version: stored.config_version,
            rolls_since_mark_moved: stored.rolls_since_mark_moved,
            cleanings: stored.cleanings,
            appended_bytes: stored.appended_bytes,
            freed_bytes: stored.freed_bytes,
            epochs: stored.epochs,
            producers: stored.producers,
            open: OpenTransactions(stored.open.into_iter().map(open).collect()),
            hidden: stored.hidden,
            landmarks: stored.landmarks,
        }
    }
}
