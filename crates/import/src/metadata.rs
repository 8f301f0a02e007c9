//! Topics and settings from KRaft's `__cluster_metadata`: its newest snapshot, then its log.
//!
//! ```text
//! value: frame version = 1, type, version (each a varint), then the type's fields
//!  2 topic         name, id                  9 remove topic   id
//!  3 partition     index, topic id, ...     23, 24, 25        begin, end, abort a transaction
//!  4 setting       resource type, resource, name, value or null
//! ```

use std::collections::{BTreeMap, BTreeSet};

use lowwater_partition::TopicId;
use lowwater_record::{Offset, Record};
use lowwater_retention::Overrides;

use crate::Context;
use crate::error::Result;
use crate::fields::Fields;
use crate::log::{Reader, each_record};
use crate::source::{Folder, METADATA, Source};

const TOPIC_RESOURCE: i8 = 2;
const BROKER_RESOURCE: i8 = 4;

/// What the cluster knew. The default knows nothing.
#[derive(Default)]
pub(crate) struct Metadata {
    pub ids: BTreeMap<String, TopicId>,
    pub removed: BTreeSet<TopicId>,
    partition_counts: BTreeMap<TopicId, u32>,
    settings: BTreeMap<(i8, String), Overrides>,
    /// The changes of a transaction that has not ended.
    pending: Option<Vec<Change>>,
    next_offset: Offset,
}

enum Change {
    Topic { name: String, id: TopicId },
    Partition { index: u32, topic: TopicId },
    Setting { resource: (i8, String), name: String, value: Option<String> },
    Remove(TopicId),
}

/// Reads the replica that reaches furthest.
pub(crate) fn read(context: Context, source: &Source, notes: &mut Vec<String>) -> Result<Metadata> {
    let mut replicas = Vec::new();
    for folder in source.consulted(METADATA) {
        replicas.extend(Metadata::read(context, folder, notes)?);
    }
    Ok(replicas.into_iter().max_by_key(|it| it.next_offset).unwrap_or_else(|| {
        notes.push(format!("there is no {METADATA} log, so the topics' settings are not known"));
        Metadata::default()
    }))
}

impl Metadata {
    /// `None` if its beginning is missing: half of a topic's settings could remove its records.
    fn read(context: Context, folder: &Folder, notes: &mut Vec<String>) -> Result<Option<Self>> {
        let mut metadata = Self::default();
        if let Some((end, snapshot)) = &folder.snapshot {
            let reader = Reader::open(context, snapshot)?;
            reader.visit(notes, |batch| each_record(batch, |record| metadata.take(record)))?;
            metadata.next_offset = *end;
        }
        if folder.checkpoint.start > metadata.next_offset {
            notes.push(format!("{:?} is left out: its snapshot is missing", folder.path));
            return Ok(None);
        }
        for reader in Reader::each(context, folder) {
            reader?.visit(notes, |batch| {
                each_record(batch, |record| {
                    if record.offset < metadata.next_offset {
                        return Some(());
                    }
                    metadata.next_offset = record.offset + 1;
                    metadata.take(record)
                })
            })?;
        }
        Ok(Some(metadata))
    }

    /// 0 for a topic that it does not know.
    pub fn partition_count(&self, topic: &str) -> u32 {
        self.ids.get(topic).and_then(|id| self.partition_counts.get(id)).copied().unwrap_or(0)
    }

    pub fn topic_settings(&self, topic: &str) -> Option<&Overrides> {
        self.settings.get(&(TOPIC_RESOURCE, topic.into()))
    }

    /// What was set for one broker while it ran. The id `""` stands for all brokers.
    pub fn broker_settings(&self, node_id: &str) -> Option<&Overrides> {
        self.settings.get(&(BROKER_RESOURCE, node_id.into()))
    }

    fn take(&mut self, record: Record) -> Option<()> {
        let mut fields = Fields(record.value?);
        let (1, kind, _version) = (fields.varint()?, fields.varint()?, fields.varint()?) else {
            return None;
        };
        let change = match kind {
            2 => {
                Change::Topic { name: fields.compact_string()?.into(), id: TopicId(fields.uuid()?) }
            }
            3 => Change::Partition {
                index: fields.i32()?.try_into().ok()?,
                topic: TopicId(fields.uuid()?),
            },
            4 => Change::Setting {
                resource: (fields.i8()?, fields.compact_string()?.into()),
                name: fields.compact_string()?.into(),
                value: fields.nullable_compact_string()?.map(Into::into),
            },
            9 => Change::Remove(TopicId(fields.uuid()?)),
            other => {
                self.mark(other);
                return Some(());
            }
        };
        match &mut self.pending {
            Some(pending) => pending.push(change),
            None => self.apply(change),
        }
        Some(())
    }

    /// Takes a record that changes no topic, and may bound a transaction.
    fn mark(&mut self, kind: u32) {
        match kind {
            23 => self.pending = Some(Vec::new()),
            24 => self.pending.take().into_iter().flatten().for_each(|it| self.apply(it)),
            25 => self.pending = None,
            _ => {}
        }
    }

    fn apply(&mut self, change: Change) {
        match change {
            Change::Topic { name, id } => _ = self.ids.insert(name, id),
            Change::Partition { index, topic } => {
                let count = self.partition_counts.entry(topic).or_default();
                *count = (index + 1).max(*count);
            }
            Change::Setting { resource, name, value } => {
                let settings = self.settings.entry(resource).or_default();
                match value {
                    Some(value) => settings.insert(name, value),
                    None => settings.remove(&name),
                };
            }
            Change::Remove(id) => {
                for (name, _) in self.ids.extract_if(.., |_, known| *known == id) {
                    self.settings.remove(&(TOPIC_RESOURCE, name));
                }
                self.removed.insert(id);
            }
        }
    }
}
