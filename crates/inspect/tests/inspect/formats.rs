//! Every format version that was ever released still opens, and a later one is left untouched.

use lowwater_coordinator::{Caller, Identity, Join, Profile, Protocol, Sync};
use lowwater_disk::SimDisk;
use lowwater_record::Marker;
use lowwater_state::RequestKey;
use tokio::time::sleep;

use crate::files::*;
use crate::sim::*;

pub fn version_1() -> SimDisk {
    plant(&read_fixture("version-1"))
}

pub async fn open(disk: SimDisk) -> Result<Node, lowwater_broker::OpenError> {
    Node::open(disk, settings(&[]), START + 10 * SECOND, 99).await
}

async fn keyed(node: &Node, id: u128) -> u64 {
    let mut request =
        node.transactions().begin(Some(RequestKey { id, fingerprint: 0 })).await.unwrap();
    request.push("keyed", record("once")).unwrap();
    node.transactions().transact(request).await.unwrap()[0].offset.0
}

async fn join(node: &Node) {
    let profile = Profile {
        instance_id: None,
        client_id: "client".into(),
        client_host: "host".into(),
        session_timeout: MINUTE,
        rebalance_timeout: MINUTE,
        protocols: vec![Protocol { name: "range".into(), metadata: "plain".into() }],
    };
    let join = Join {
        member_id: "".into(),
        protocol_type: "consumer".into(),
        profile,
        can_rejoin_with_id: false,
        can_skip_assignment: false,
    };
    let joined = node.groups().join("members", join).await.unwrap();
    let identity = Identity { member_id: &joined.member_id, instance_id: None };
    let caller = Caller { identity, generation: joined.generation };
    let assignments = [(&*joined.member_id, &b"all"[..])].into();
    let sync = Sync { caller, protocol_type: None, protocol: None, assignments };
    node.groups().sync("members", sync).await.unwrap();
}

/// A broker with some of everything, both in its snapshot and in its journal.
async fn story() -> Node {
    let node = Node::start(&[]).await;
    node.create("plain", 2, &[("segment.bytes", "250")]).await;
    node.create("compacted", 1, &[("cleanup.policy", "compact")]).await;
    node.create("table", 1, TABLE).await;
    node.create("txn", 1, &[]).await;
    for word in "a b c d e f g h".split(' ') {
        node.send("plain", 0, word).await.unwrap();
    }
    node.send("compacted", 0, "a=1 b=1 a=2").await.unwrap();
    node.retention().run("compacted").await.unwrap();
    let keys = Vec::from_iter((0..2000).map(|key| format!("{key}=saved")));
    node.send("table", 0, &keys.join(" ")).await.unwrap();
    sleep(3 * SECOND).await;
    join(&node).await;
    let mut producer = Producer::init(&node, "p").await.unwrap();
    for (word, marker) in [("aborted", Marker::Abort), ("committed", Marker::Commit)] {
        producer.send(&node, "txn", 0, word).await.unwrap();
        producer.end(&node, marker).await.unwrap();
    }
    node.commit_at("early", "plain", &[3, 0]).await.unwrap();
    keyed(&node, 1).await;
    node.checkpoint().await.unwrap();

    node.send("plain", 0, "i").await.unwrap();
    node.send("table", 0, "7=changed").await.unwrap();
    node.commit_at("late", "plain", &[9, 0]).await.unwrap();
    keyed(&node, 2).await;
    producer.send(&node, "txn", 0, "open").await.unwrap();
    node
}

async fn check(disk: SimDisk) {
    let report = verify(&disk).unwrap();
    assert!(report.faults.is_empty() && report.journal_entries > 4, "{report:?}");
    let node = open(disk).await.unwrap();
    assert_eq!(node.files("tables").len(), 1);
    assert_eq!(node.words("plain", 0).await, "a b c d e f g h i");
    let compacted = Vec::from_iter(node.contents("compacted", 0).await.unwrap());
    assert_eq!(compacted, [(1, "b=1".into()), (2, "a=2".into())]);
    for (key, value) in [("7", "changed"), ("1999", "saved")] {
        assert_eq!(node.tables().get("table", key.as_bytes()).await.unwrap().unwrap().bytes, value);
    }
    assert_eq!([node.positions("early"), node.positions("late")], [[3, 0], [9, 0]]);
    let state = node.groups().get("members").unwrap().membership.state;
    assert_eq!(state, lowwater_coordinator::State::Stable);
    assert_eq!([keyed(&node, 1).await, keyed(&node, 2).await], [0, 1]);
    assert_eq!(node.words("keyed", 0).await, "once once");

    assert_eq!(node.words("txn", 0).await, "committed");
    let start = lowwater_broker::Start::Earliest;
    let raw = node.reads().batches("txn", 0, start, Default::default()).await.unwrap();
    let first = *lowwater_record::batches(&raw.bytes).next().unwrap().unwrap().header();
    let id = lowwater_state::ProducerEpoch { id: first.producer_id, epoch: first.producer_epoch };
    let mut retry = lowwater_record::BatchBuilder::with_capacity(0);
    retry.producer(id.id, id.epoch, 1, true);
    retry.push(START, None, Some(b"committed"), &[]);
    let retry = retry.finish(lowwater_record::Compression::None);
    let retry = node.producer().check_batch(node.topics().get("txn").unwrap(), 0, &retry).unwrap();
    node.producer().append_batches(vec![retry]).await.await.remove(0).unwrap();
    node.transactions().end("p", id, Marker::Commit).await.unwrap();
    assert_eq!(node.words("txn", 0).await, "committed open");
}

#[tokio::test(start_paused = true)]
async fn a_directory_of_version_1_opens_with_all_that_it_held() {
    check(version_1()).await;
}

#[tokio::test(start_paused = true)]
async fn a_directory_of_this_build_would_make_a_fixture() {
    let disk = story().await.disk.after_kill();
    write_fixture_if_asked(&tree(&disk));
    check(disk).await;
}

#[tokio::test(start_paused = true)]
async fn no_power_cut_is_taken_for_damage() {
    let node = story().await;
    node.send("compacted", 0, "b=2 a=3").await.unwrap();
    for seed in 0..30 {
        let disk = node.disk.after_power_cut(&mut fastrand::Rng::with_seed(seed));
        assert_eq!(faults(&disk), "", "seed {seed}");
        assert_eq!(repair(&disk).unwrap(), None, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_version_is_refused_with_every_byte_and_name_untouched() {
    for (name, checked) in [("journal/snapshot", None), ("journal/slot-0000.wal", Some(36))] {
        for has_topics in [true, false] {
            let mut files = tree(&version_1());
            files.retain(|file, _| has_topics || !file.starts_with(path("topics")));
            let disk = plant(&files);
            edit(&disk, name, |bytes| {
                bytes[8] = 9;
                let end = checked.unwrap_or(bytes.len() - 4);
                let checksum = crc32fast::hash(&bytes[..end]).to_le_bytes();
                bytes[end..end + 4].copy_from_slice(&checksum);
            });
            let before = tree(&disk);
            for error in [
                verify(&disk).unwrap_err().to_string(),
                repair(&disk).unwrap_err().to_string(),
                crate::dump::rows(&disk, name, false).1.unwrap(),
                open(disk.clone()).await.err().unwrap().to_string(),
            ] {
                assert!(error.contains("format version 9"), "{error}");
            }
            assert!(tree(&disk) == before, "{name}");
        }
    }
}
