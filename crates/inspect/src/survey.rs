//! One read-only pass over a data directory. Verifying reports it, and repairing acts on it.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::{DirEntry, Disk, layout, read_file};
use lowwater_partition::TopicId;
use lowwater_state::{Snapshot, TopicEntry};
use lowwater_store::Environment;

use crate::metadata::{Lost, Metadata};
use crate::segments::{Checker, Directory, Plan, WHOLE};
use crate::unreadable::Tolerant;
use crate::{Error, Finding, Report, Result, cluster_id, if_present, list};

/// A directory whose name ends in a higher number is not a partition's.
const MAX_PARTITION: u32 = 9_999;

/// Told how many bytes of batches have been checked, and about how many there are.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// For a topic whose settings are lost, so that no default of the broker's removes its records.
const KEEP_EVERYTHING: [(&str, &str); 6] = [
    ("cleanup.policy", "delete"),
    ("table", "false"),
    ("retention.bytes", "-1"),
    ("retention.consumers", "protect"),
    ("retention.max.ms", "-1"),
    ("retention.max.bytes", "-1"),
];

/// Checks everything in a data directory, and changes nothing.
pub fn verify(env: &Environment, dir: &Path, progress: Progress) -> Result<Report> {
    Ok(Survey::take(env, dir, false, progress)?.report)
}

pub(crate) struct Survey {
    pub report: Report,
    pub metadata: Metadata,
    pub plan: Plan,
    /// A file that could not be read in full. The plan took zeros for the rest.
    pub unreadable: Option<PathBuf>,
    pub _lock: Box<dyn Any + Send + Sync>,
}

impl Survey {
    /// The plan and the image are only of use if it `is_for_repair`.
    pub fn take(
        env: &Environment,
        dir: &Path,
        is_for_repair: bool,
        progress: Progress,
    ) -> Result<Self> {
        let is_data =
            |it: &DirEntry| it.is_dir && [layout::JOURNAL, layout::TOPICS].contains(&&*it.name);
        // The lock of a repair may make a file, which has no place in some other directory.
        let will_write = is_for_repair && env.disk.list(dir).is_ok_and(|it| it.iter().any(is_data));
        let lock = if will_write { env.disk.lock(dir) } else { env.disk.lock_to_read(dir) };
        let lock = lock.map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => Error::InUse(dir.into()),
            _ => Error::io("open", dir)(error),
        })?;
        let tolerant = Arc::new(Tolerant::new(env.disk.clone()));
        let env = &Environment { disk: tolerant.clone(), ..env.clone() };
        let disk = &*env.disk;
        let (entries, mut report, mut plan) =
            (list(disk, dir)?, Report::default(), Plan::default());
        if !entries.iter().any(is_data) {
            return Err(Error::NotADataDirectory(dir.into()));
        }
        let mut metadata = Metadata::read(env, dir, is_for_repair, &mut report)?;
        if !is_for_repair && metadata.lost == Lost::Latest {
            // Which records the files still have depends on where the journal's bytes end.
            report = Report::default();
            metadata = Metadata::read(env, dir, true, &mut report)?;
        }
        if is_for_repair && report.is_clustered {
            return Err(Error::Clustered(dir.into()));
        }
        adopt_directories(env, &dir.join(layout::TOPICS), &mut metadata, &mut report, &mut plan)?;

        let Metadata { image, saved, tails, lost, was_clean, .. } = &mut metadata;
        let (total, mut done) = (saved.values().map(|info| info.bytes()).sum::<u64>(), 0);
        let mut checker = Checker {
            disk,
            saved,
            tails,
            rescues: *lost != Lost::Nothing,
            was_clean: *was_clean,
            now: env.clock.now(),
            report: &mut report,
            plan: &mut plan,
            advance: &mut |bytes| {
                done += bytes;
                progress(done, total.max(done));
            },
        };
        for partition in image.partitions_mut() {
            let path = dir.join(layout::TOPICS).join(partition.directory_name());
            checker.partition(partition, &Directory::read(disk, path)?)?;
        }
        check_tables(disk, &dir.join(layout::TABLES), image, *lost, &mut report, &mut plan)?;

        let path = dir.join(layout::CLUSTER_ID);
        if if_present(read_file(disk, &path), &path)?
            .is_some_and(|it| cluster_id::decode(&it).is_none())
        {
            let finding = Finding::new(&path, "it fails its checksum").at(0);
            report.fault(finding, "remove it, so that Kafka clients see a new cluster id");
            plan.removals.push(path);
        }
        let ours = [
            layout::JOURNAL,
            layout::TOPICS,
            layout::TABLES,
            layout::BALLAST,
            layout::PINS,
            layout::LOCK,
            layout::QUARANTINE,
            layout::MEMBER,
            layout::IN_DOUBT,
            "lost+found",
            layout::CLUSTER_ID,
        ];
        for entry in entries.iter().filter(|it| !ours.contains(&it.name.trim_end_matches(".tmp"))) {
            report.unknown(&dir.join(&entry.name));
        }
        // These come first, since they cause the other faults in their files.
        let (bad_sectors, others) = (tolerant.findings(), std::mem::take(&mut report.faults));
        let unreadable = bad_sectors.first().map(|it| it.file.clone());
        for finding in bad_sectors {
            report.fault(finding, "none on this drive; the others take these bytes for zeros");
        }
        report.faults.extend(others);
        if report.is_clustered {
            report.faults.iter_mut().for_each(|fault| fault.repair = None);
        }
        Ok(Self { report, metadata, plan, unreadable, _lock: lock })
    }
}

fn partition_of(directory: &str) -> Option<(&str, u32)> {
    let (topic, number) = directory.rsplit_once('-')?;
    let index =
        number.parse().ok().filter(|it: &u32| *it <= MAX_PARTITION && it.to_string() == number)?;
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    (!topic.is_empty() && topic.bytes().all(is_allowed)).then_some((topic, index))
}

/// If commands were lost, takes in the partitions that they created.
///
/// A snapshot goes on listing a deleted directory after it is erased. Only a finished deletion
/// frees the name, so what lies there after one belongs to a new topic.
fn adopt_directories(
    env: &Environment,
    root: &Path,
    metadata: &mut Metadata,
    report: &mut Report,
    plan: &mut Plan,
) -> Result<()> {
    let Metadata { image, clues, lost, .. } = metadata;
    let mut known = BTreeSet::from_iter(image.partitions().map(|it| it.directory_name()));
    let deleted = BTreeSet::from_iter(image.deleted_directories.iter().cloned());
    if *lost == Lost::Nothing {
        known.extend(deleted.iter().cloned());
    }
    let catalog = image.catalog().clone();
    let mut random = fastrand::Rng::with_seed(env.seed);
    for entry in list(&*env.disk, root)?.into_iter().filter(|it| !known.contains(&it.name)) {
        let path = root.join(&entry.name);
        let parsed = partition_of(&entry.name).filter(|_| entry.is_dir && *lost != Lost::Nothing);
        let Some((name, index)) = parsed else {
            report.note(&path, "it belongs to no topic, and is left alone");
            continue;
        };
        if catalog.get(name).is_some_and(|it| it.is_deleting) {
            // The end of the deletion may be among the lost commands, and a new topic after it.
            if deleted.contains(&entry.name) {
                report.note(&path, "its topic was being deleted; a repair moves it to quarantine");
                let files = list(&*env.disk, &path)?.into_iter().filter(|it| !it.is_dir);
                plan.quarantine.extend(files.map(|it| (path.join(it.name), WHOLE)));
            } else {
                report.note(&path, "it belongs to no topic, and is left alone");
            }
            continue;
        }
        let Some((low, _)) = Directory::read(&*env.disk, path.clone())?.logs.pop_first() else {
            if !deleted.contains(&entry.name) {
                report.note(&path, "it contains no segment, and is left alone");
            }
            continue;
        };
        let mut topic = clues.topics.get(name).cloned().unwrap_or_else(|| TopicEntry {
            id: clues.topic_ids.get(name).copied().unwrap_or_else(|| TopicId(random.u128(..))),
            shards: Vec::new(),
            overrides: KEEP_EVERYTHING.map(|(name, value)| (name.into(), value.into())).into(),
            is_deleting: false,
        });
        topic.overrides.insert("retention.ms".into(), "-1".into());
        let settings = match clues.topics.contains_key(name) || catalog.contains_key(name) {
            true => "its topic's settings",
            false => "default settings",
        };
        report.note(&path, format!("a repair makes this a partition again, with {settings}"));
        image.adopt(name.into(), topic, index, low);
    }
    Ok(())
}

fn check_tables(
    disk: &dyn Disk,
    dir: &Path,
    image: &Snapshot,
    lost: Lost,
    report: &mut Report,
    plan: &mut Plan,
) -> Result<()> {
    let partitions = BTreeMap::from_iter(
        image
            .all_partitions()
            .map(|it| (format!("{:032x}-{}.keys", it.id.topic.0, it.id.index), it)),
    );
    for entry in list(disk, dir)?.into_iter().filter(|it| !it.name.ends_with(".keys.tmp")) {
        let path = dir.join(&entry.name);
        let Some(partition) = partitions.get(&entry.name) else {
            report.note(&path, "it belongs to no table, and is left alone");
            continue;
        };
        let fault = match lowwater_table::Snapshot::open(disk, &path) {
            Ok(keys) if keys.covered() <= partition.active.next_offset() => None,
            Ok(keys) => {
                Some(format!("it covers offset {}, past the end of its log", keys.covered()))
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::InvalidInput) =>
            {
                Some(error.to_string())
            }
            Err(error) => return Err(Error::io("read", &path)(error)),
        };
        if fault.is_some() || lost != Lost::Nothing || plan.thinned.contains(&partition.id) {
            plan.removals.push(path.clone());
        }
        if let Some(fault) = fault {
            report.fault(
                Finding::new(&path, fault),
                "remove it, so that the keys are read from the log",
            );
        }
    }
    Ok(())
}
