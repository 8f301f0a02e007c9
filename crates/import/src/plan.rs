//! Decides which topics the data directory gets, and which folder fills each of their partitions.

use std::collections::{BTreeMap, BTreeSet};

use lowwater_broker::{MAX_PARTITIONS, check_topic};
use lowwater_partition::{PartitionId, TopicId};
use lowwater_record::{Offset, Timestamp};
use lowwater_retention::TopicConfig;
use lowwater_state::{Snapshot, TopicEntry};
use lowwater_store::Environment;

use crate::error::{Error, Result};
use crate::metadata::Metadata;
use crate::settings::Settings;
use crate::source::{Folder, Source};
use crate::{ImportedTopic, Request, shortfall};

pub(crate) struct Plan {
    /// Its partitions are empty until they are copied.
    pub image: Snapshot,
    /// The time from which the records' age counts.
    pub now: Timestamp,
    pub configs: BTreeMap<TopicId, TopicConfig>,
    /// A partition that only other brokers had has none.
    pub folders: BTreeMap<PartitionId, Folder>,
    /// What the topics lack.
    pub shortfalls: Vec<String>,
}

impl Plan {
    pub fn make(
        env: &Environment,
        request: &Request,
        source: Source,
        metadata: &Metadata,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let mut topics: BTreeMap<String, Vec<Folder>> = BTreeMap::new();
        for ((topic, _), folder) in source.partitions {
            if is_of_deleted_topic(&folder, metadata) {
                notes.push(format!("{:?} is left out: Kafka had deleted its topic", folder.path));
            } else {
                check_folder(&folder)?;
                topics.entry(topic).or_default().push(folder);
            }
        }
        if topics.is_empty() {
            return Err(Error::NothingToImport { notes: std::mem::take(notes) });
        }
        let mut absent =
            Vec::from_iter(shortfall::of_topics(|it| topics.contains_key(it), metadata, request));

        let settings = Settings::new(metadata, source.node_id.as_deref(), &request.defaults);
        let (now, mut random) = (env.clock.now(), fastrand::Rng::with_seed(env.seed));
        let (configs, folders, shortfalls) = Default::default();
        let mut plan = Self { image: Snapshot::empty(now), now, configs, folders, shortfalls };
        let owners = BTreeMap::from_iter(metadata.ids.iter().map(|(name, id)| (*id, name)));
        for (name, folders) in topics {
            let kafka_id = metadata.ids.get(&name).copied().or(folders[0].topic_id);
            // A folder that was copied under another name has the id of its original.
            let id = kafka_id.filter(|id| {
                !plan.configs.contains_key(id) && owners.get(id).is_none_or(|it| **it == name)
            });
            let id = id.unwrap_or_else(|| TopicId(random.u128(..)));
            let was_compacted = folders.iter().any(|it| it.checkpoint.cleaned_until.is_some());
            let (overrides, config) = settings.of(&name, was_compacted, notes);
            if overrides.get("remote.storage.enable").is_some_and(|value| value == "true") {
                plan.shortfalls
                    .push(format!("{name} lacks the segments that are only in tiered storage"));
            }
            let entry = TopicEntry { id, shards: Vec::new(), overrides, is_deleting: false };
            absent.extend(plan.add_topic(&name, entry, metadata.partition_count(&name), folders));
            plan.configs.insert(id, config);
        }
        // Whoever names single folders has chosen to leave the others.
        if source.is_whole_broker { &mut plan.shortfalls } else { notes }.extend(absent);
        Ok(plan)
    }

    /// The topic gets all the partitions that it had, so that each key keeps its own. Says which
    /// have no folder.
    fn add_topic(
        &mut self,
        name: &str,
        entry: TopicEntry,
        known_count: u32,
        folders: Vec<Folder>,
    ) -> Option<String> {
        let count = folders.iter().map(|it| it.index + 1).fold(known_count, u32::max);
        let id = |index| PartitionId { topic: entry.id, index };
        self.folders.extend(folders.into_iter().map(|folder| (id(folder.index), folder)));
        let mut missing = BTreeSet::new();
        for index in 0..count.min(MAX_PARTITIONS) {
            let start = self.folders.get(&id(index)).map(|folder| folder.checkpoint.start);
            missing.extend(start.is_none().then_some(index));
            self.image.adopt(name.into(), entry.clone(), index, start.unwrap_or_default());
        }
        let lack = shortfall::lacks_folders(name, missing.len() as u32, count, *missing.first()?);
        Some(format!("{lack}; those start empty"))
    }

    /// The partitions that end, now that they are copied, before what Kafka had synced.
    pub fn cut_short(&self) -> Vec<String> {
        let cut = self.ends().into_iter().filter_map(|((topic, index), (id, end))| {
            let flushed_until = self.folders[&id].checkpoint.flushed_until;
            (end < flushed_until).then(|| {
                format!("{topic}-{index} ends at offset {end}, and Kafka had written up to {flushed_until}")
            })
        });
        cut.collect()
    }

    /// The size of all that is to be copied.
    pub fn bytes(&self) -> u64 {
        self.folders.values().map(Folder::bytes).sum()
    }

    /// The id and the next offset of each partition that has a folder.
    pub fn ends(&self) -> BTreeMap<(String, u32), (PartitionId, Offset)> {
        let copied = self.image.partitions().filter(|it| self.folders.contains_key(&it.id));
        copied
            .map(|it| ((it.topic_name.to_string(), it.id.index), (it.id, it.active.next_offset())))
            .collect()
    }

    pub fn describe(&self) -> Vec<ImportedTopic> {
        let mut bytes: BTreeMap<TopicId, u64> = BTreeMap::new();
        for partition in self.image.partitions() {
            let segments = partition.sealed.iter().chain([&partition.active]);
            *bytes.entry(partition.id.topic).or_default() +=
                segments.map(|it| it.bytes()).sum::<u64>();
        }
        let topics = self.image.catalog().iter().map(|(name, entry)| ImportedTopic {
            name: name.to_string(),
            partitions: entry.shards.len(),
            bytes: bytes.get(&entry.id).copied().unwrap_or(0),
            config: entry.overrides.clone(),
        });
        topics.collect()
    }
}

/// Kafka removes such a folder at its next start.
fn is_of_deleted_topic(folder: &Folder, metadata: &Metadata) -> bool {
    folder.topic_id.is_some_and(|id| {
        metadata.removed.contains(&id)
            || metadata.ids.get(&folder.topic).is_some_and(|it| *it != id)
    })
}

fn check_folder(folder: &Folder) -> Result<()> {
    let bad = |fault| Error::BadFolder { path: folder.path.clone(), fault };
    check_topic(&folder.topic).map_err(|refusal| bad(refusal.to_string()))?;
    if folder.index >= MAX_PARTITIONS {
        return Err(bad(format!("a topic has at most {MAX_PARTITIONS} partitions")));
    }
    Ok(())
}
