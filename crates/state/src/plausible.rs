//! A checksum shows that bytes are as they were written, not that a broker wrote them. These checks
//! refuse a snapshot or a command that would overflow a count, name no shard, or reach outside `topics`.

use crate::{Command, ShardId, ShardSnapshot, Snapshot, TopicEntry};

fn check_count(count: u64) -> Result<(), String> {
    i64::try_from(count).map(drop).map_err(|_| format!("no shard counts as far as {count}"))
}

fn check_name(name: &str) -> Result<(), String> {
    if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) {
        return Err(format!("{name:?} cannot name a partition's directory"));
    }
    Ok(())
}

fn check_topic(name: &str, entry: &TopicEntry) -> Result<(), String> {
    match entry.shards.iter().find(|it| !(1..=ShardId::DATA_SHARDS).contains(&it.0)) {
        Some(ShardId(shard)) => Err(format!("{name:?} cannot have a partition in shard {shard}")),
        None => Ok(()),
    }
}

pub(crate) fn check_shard(
    ShardSnapshot { state, partitions }: &ShardSnapshot,
) -> Result<(), String> {
    check_count(state.term.max(state.applied_index))?;
    state.applied().map_or(Ok(()), |it| check_count(it.term.max(it.index)))?;
    state.catalog.iter().try_for_each(|(name, entry)| check_topic(name, entry))?;
    state.replication.deferred.iter().try_for_each(|batch| batch.commands().map(drop))?;
    for partition in partitions {
        let (name, index) = (&partition.topic_name, partition.id.index);
        check_name(name)?;
        if !partition.is_possible() {
            return Err(format!("partition {index} of {name:?} has impossible sizes"));
        }
    }
    Ok(())
}

pub(crate) fn check_snapshot(snapshot: &Snapshot) -> Result<(), String> {
    if snapshot.shards.len() != ShardId::all().count() {
        return Err(format!("it has {} shards", snapshot.shards.len()));
    }
    snapshot.shards.iter().try_for_each(check_shard)?;
    snapshot.deleted_directories.iter().try_for_each(|name| check_name(name))
}

impl Command {
    /// Refuses a command that no shard may apply.
    pub fn check(&self) -> Result<(), String> {
        match self {
            Self::Configure { name, .. } => check_name(name),
            Self::SetTopic { name, entry: Some(entry) } => check_topic(name, entry),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use lowwater_partition::{PartitionId, TopicId};
    use lowwater_record::Timestamp;

    use super::*;
    use crate::tests::manager;
    use crate::{Shard, Stamp};

    fn snapshot_of(topic_name: &str) -> Snapshot {
        let id = PartitionId { topic: TopicId(1), index: 0 };
        let mut snapshot = Snapshot::empty(Timestamp(0));
        let partition = manager().create(id, topic_name.into(), Arc::default());
        snapshot.shards[1].partitions.push(partition.capture().0);
        snapshot
    }

    #[test]
    fn a_stored_name_cannot_lead_out_of_the_topics_directory() {
        for (name, is_good) in [("a.b", true), ("../a", false), ("/a", false), ("..", false)] {
            let deleted_directories = vec![name.to_owned()];
            let erasing = Snapshot { deleted_directories, ..Snapshot::empty(Timestamp(0)) };
            let (topic, partitions, config) = (TopicId(1), vec![0], Arc::default());
            let command = Command::Configure { topic, name: name.into(), partitions, config };
            assert_eq!(check_snapshot(&erasing).is_ok(), is_good);
            assert_eq!(check_snapshot(&snapshot_of(name)).is_ok(), is_good);
            assert_eq!(command.check().is_ok(), is_good);
        }
    }

    #[test]
    fn a_stored_topic_can_have_partitions_only_in_the_data_shards() {
        for (shard, is_good) in [(0, false), (1, true), (16, true), (17, false)] {
            let (shards, overrides) = (vec![ShardId(1), ShardId(shard)], Default::default());
            let entry = TopicEntry { id: TopicId(1), shards, overrides, is_deleting: false };
            let mut snapshot = Snapshot::empty(Timestamp(0));
            snapshot.shards[0].state.catalog.insert("t".into(), entry.clone());
            let command = Command::SetTopic { name: "t".into(), entry: Some(entry) };
            assert_eq!(check_snapshot(&snapshot).is_ok(), is_good);
            assert_eq!(command.check().is_ok(), is_good);
        }
    }

    #[test]
    fn a_snapshot_with_an_impossible_number_is_refused() {
        let good = snapshot_of("t").encode();
        let decode = |bytes: Vec<u8>| Snapshot::decode(2, &bytes);
        assert!(decode(good.clone()).is_ok());
        let fields =
            ["term", "applied_index", "appended_bytes", "base_offset", "next_offset", "log_bytes"];
        for field in fields {
            let zero = [field.as_bytes(), &[0]].concat();
            let at = good.windows(zero.len()).position(|it| it == zero).unwrap() + field.len();
            let body = [&good[..at], &rmp_serde::to_vec(&u64::MAX).unwrap(), &good[at + 1..]];
            assert!(decode(body.concat()).is_err());
        }
        let mut sealed = snapshot_of("t");
        sealed.shards[1].partitions[0].active.is_sealed = true;
        assert!(check_snapshot(&sealed).is_err());
    }

    #[test]
    fn downtime_stops_at_its_greatest_value() {
        let mut shard = Shard::default();
        for downtime in [Duration::MAX; 2] {
            let resume = Command::Resume { downtime };
            shard.apply_command(Stamp::V1(Timestamp(0)), resume, &manager()).unwrap();
        }
        assert_eq!(shard.time.uptime.0, i64::MIN);
    }
}
