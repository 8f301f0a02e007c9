//! A follower loses power at every disk operation, while a stand-in for Raft has it vote, append,
//! cut its log, apply, purge and copy its shard. It must keep all that it told its leader it had.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use lowwater_broker::{Offset, Timestamp};
use lowwater_cluster::replica::*;
use lowwater_disk::{Fault, OperationKind, SimDisk};
use lowwater_partition::{PartitionId, TopicId};
use lowwater_record::{BatchBuilder, Compression, batches};
use lowwater_retention::TopicConfig;
use lowwater_segment::ReadLimit;
use lowwater_state::{
    Append, Command, Content, Encoded, LogId, ProposalBatch, Sender, ShardId, Tag, Work,
};
use lowwater_store::{Environment, Options, Threads};
use tokio::sync::oneshot;

use super::{Sabotage, is_sync};
use crate::sim::*;

const SHARD: ShardId = ShardId(3);
const LAST: u64 = 60;
/// The topic is deleted and made again under its name this often.
const LIFE: u64 = 25;

type Failure = Box<dyn std::error::Error>;

fn id(index: u64) -> LogId {
    LogId { term: 2 + 2 * (index / 7), index }
}

/// The partition that there is after an entry, and how many records it has.
fn partition_at(index: u64) -> Option<(PartitionId, u64)> {
    let topic = TopicId((index / LIFE).into());
    Some((PartitionId { topic, index: 0 }, (index % LIFE).checked_sub(1)?))
}

fn entry(index: u64, value: u64) -> Content {
    let command = match partition_at(index) {
        None => Command::DropTopic { topic: TopicId((index / LIFE - 1).into()) },
        Some((PartitionId { topic, .. }, 0)) => {
            let config = TopicConfig::default().with(&overrides(&[("segment.bytes", "1KiB")]));
            let config = Arc::new(config.unwrap());
            Command::Configure { topic, name: "t".into(), partitions: vec![0], config }
        }
        Some((partition, _)) => {
            let mut batch = BatchBuilder::with_capacity(0);
            batch.push(Timestamp(0), None, Some(format!("{value:0200}").as_bytes()), &[]);
            let batches = vec![batch.finish(Compression::None).freeze()];
            Command::Do(Work { appends: vec![Append::new(partition, batches)], ..Work::default() })
        }
    };
    let tag = Tag { sender: Sender::COORDINATOR, epoch: 1, number: index };
    let encoded = Encoded::new(&[(lowwater_state::Stamp::V1(START), command)]);
    Content::Batch(ProposalBatch::new(tag, &[encoded]))
}

async fn open(disk: &SimDisk, seed: u64) -> Result<Arc<Replica>, Failure> {
    let disk = Arc::new(disk.clone());
    let environment = Environment { disk, seed, threads: Threads::Inline, ..Environment::real() };
    let options = Options {
        checkpoint_bytes: 8 << 10,
        checkpoint_interval: HOUR,
        memory_bytes: 2 << 10,
        archive_cap_bytes: None,
    };
    let replica = Replica::open(environment, Path::new(DATA), options).await?;
    if replica.note("charter").is_none() {
        replica.enlist(("identity", Bytes::new()), true).await?;
        let beginning = |_| (Bytes::new(), true);
        replica.found(("charter", Bytes::new()), Bytes::new(), beginning).await?;
    }
    Ok(Arc::new(replica))
}

fn applied(replica: &Replica) -> u64 {
    replica.store().shards()[SHARD].applied().unwrap().index
}

async fn append(replica: &Replica, id: LogId, content: Content) -> Result<(), Failure> {
    let (reply, durable) = oneshot::channel();
    replica.append(SHARD, [(id, content)], |outcome| drop(reply.send(outcome)));
    Ok(durable.await??)
}

async fn apply_through(replica: &Replica, index: u64) -> Result<(), Failure> {
    for (id, content) in replica.read(SHARD, applied(replica) + 1..index + 1, u64::MAX).await? {
        replica.apply(SHARD, id, content, None).await?;
    }
    Ok(())
}

async fn copy(leader: &Replica, follower: &Arc<Replica>) -> Result<(), CopyError> {
    let mut copy = ShardCopy::new(follower.clone(), SHARD);
    let image = leader.image(SHARD);
    copy.fetch(&image, |want| async move { Ok::<_, CopyError>(leader.read_wanted(want).await?) })
        .await?;
    Ok(copy.install(image).await?.await?)
}

/// What the follower has told its leader.
#[derive(Default)]
struct Promised {
    vote: u64,
    has_through: u64,
}

async fn follow(disk: &SimDisk, seed: u64, promised: &mut Promised) -> Result<(), Failure> {
    let (leader, mut rng) = (open(&SimDisk::new(), 0).await?, Rng::with_seed(seed));
    let follower = open(disk, seed).await?;
    for index in 1..=LAST {
        leader.apply(SHARD, id(index), entry(index, index), None).await?;
        if promised.vote < id(index).term {
            follower.set_note("vote", id(index).term.to_string().into()).await?;
            promised.vote = id(index).term;
        }
        let is_away = (8..14).contains(&index) || (46..54).contains(&index);
        if is_away {
            continue;
        } else if promised.has_through + 1 < index {
            copy(&leader, &follower).await?;
            follower.purge(SHARD, id(index));
        } else {
            if index % 7 == 0 {
                // The leader of the term between had these, and no majority.
                for index in index..index + 2 {
                    append(&follower, LogId { term: id(index).term - 1, index }, entry(index, 0))
                        .await?;
                }
                follower.truncate(SHARD, index);
            }
            append(&follower, id(index), entry(index, index)).await?;
        }
        promised.has_through = index;
        match rng.u8(..6) {
            0..3 => apply_through(&follower, index - rng.u64(..2)).await?,
            3 if applied(&follower) > 2 => follower.purge(SHARD, id(applied(&follower) - 2)),
            4 => follower.store().checkpoint().await?,
            _ => {}
        }
    }
    Ok(())
}

fn values(replica: &Replica, id: PartitionId) -> Result<Vec<u64>, Failure> {
    let partition = replica.store().partitions().get(id).ok_or("the partition is gone")?;
    let (mut values, mut next) = (Vec::new(), Offset::ZERO);
    while next < partition.bounds().high {
        let limit = ReadLimit { max_bytes: 1 << 20, max_offsets: 100, ..ReadLimit::NONE };
        let run = partition.read(next, limit)?;
        for batch in batches(&run.bytes) {
            let records = batch?.decode(1 << 20)?;
            values.extend(records.iter().map(|record| text(record.value).parse::<u64>().unwrap()));
        }
        next = run.next_offset;
    }
    Ok(values)
}

async fn check(disk: &SimDisk, promised: &Promised) -> Result<(), Failure> {
    let follower = open(disk, 99).await?;
    let vote = follower.note("vote").map_or(0, |vote| text(Some(&vote)).parse().unwrap());
    let (purged, last) = follower.log_bounds(SHARD);
    apply_through(&follower, promised.has_through).await?;
    let index = applied(&follower);
    if vote < promised.vote || index < promised.has_through || last < purged {
        return Err(format!("it has the vote {vote} and the entries through {index}").into());
    }
    // A copy gives up the files of a topic that has since been deleted, and the replicas serve it.
    let is_shed =
        |id| follower.store().partitions().get(id).is_some_and(|it| it.is_metadata_only());
    match partition_at(index).filter(|(id, _)| index >= 2 * LIFE || !is_shed(*id)) {
        Some((id, count))
            if values(&follower, id)? != Vec::from_iter(index + 1 - count..=index) =>
        {
            Err(format!("at {index} it has the records {:?}", values(&follower, id)?).into())
        }
        _ => Ok(()),
    }
}

fn run(seed: u64, cut_at: u64, skips: Sabotage) -> (SimDisk, Promised) {
    let (disk, mut promised) = (SimDisk::new(), Promised::default());
    disk.cut_power_at(cut_at);
    disk.set_fault(move |operation| if skips(operation) { Fault::Skip } else { Fault::None });
    simulate(async {
        // On a disk that has lost power, a write is tried again for ever.
        let outcome = tokio::time::timeout(SECOND, follow(&disk, seed, &mut promised)).await;
        assert!(disk.has_lost_power() || matches!(outcome, Ok(Ok(()))), "{outcome:?}");
    });
    (disk, promised)
}

fn first_broken_promise(seed: u64, skips: Sabotage) -> Option<String> {
    let (disk, promised) = run(seed, u64::MAX, skips);
    assert_eq!(promised.has_through, LAST);
    (0..=disk.operations()).find_map(|cut_at| {
        let (disk, promised) = run(seed, cut_at, skips);
        let disk = disk.after_power_cut(&mut Rng::with_seed(seed << 32 | cut_at));
        let broken = simulate(check(&disk, &promised)).err()?;
        Some(format!("seed {seed}, cut at operation {cut_at}: {broken}"))
    })
}

#[test]
fn a_follower_keeps_its_log_its_vote_and_its_copies_through_a_power_cut() {
    assert_eq!(first_broken_promise(1, |_| false), None);
}

#[test]
fn the_test_notices_a_follower_that_does_not_sync() {
    use OperationKind::Sync;
    let journal: Sabotage =
        |it| is_sync(it, Sync, |path| path.contains("/journal/") && !path.contains("snapshot"));
    let copies: Sabotage = |it| is_sync(it, Sync, |path| path.ends_with(".staged"));
    assert!(first_broken_promise(1, journal).is_some());
    assert!(first_broken_promise(1, copies).is_some());
}
