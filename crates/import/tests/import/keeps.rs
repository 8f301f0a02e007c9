//! What an import keeps.

use lowwater_broker::Offset;
use lowwater_disk::read_file;
use lowwater_import::Request;
use lowwater_partition::TopicId;
use lowwater_record::Marker;

use crate::kafka::*;
use crate::sim::*;

const TOPIC: u8 = 2;
const BROKER: u8 = 4;
const ID_1: &str = "version: 0\ntopic_id: AAAAAAAAAAAAAAAAAAAAAQ";

fn setting(node: &Node, topic: &str, name: &str) -> String {
    node.topics().get(topic).unwrap().config().get(name).unwrap()
}

#[tokio::test(start_paused = true)]
async fn offsets_gaps_and_the_start_are_kept_and_the_log_goes_on() {
    let kafka = Kafka::default();
    kafka.log("t-0", Log::at(0).words("gone")).log("t-0", Log::at(10).words("a b c"));
    kafka.log("t-0", Log::at(13)).log("t-0", Log::at(20).gap(2).words("d").gap(3).words("e"));
    kafka.log("t-0", Log::at(30)).log("emptied-0", Log::at(0).words("gone"));
    kafka.file("log-start-offset-checkpoint", "0\n2\nt 0 11\nemptied 0 4\n");
    assert_has(&kafka.import(), "t-0 has gaps");
    let node = kafka.serve(&[]).await;
    assert_eq!(listing(&node, "t").await, "11b 12c 22d 26e");
    assert_eq!(node.send("t", 0, "f").await.unwrap(), [30]);
    assert_eq!(node.send("emptied", 0, "g").await.unwrap(), [4]);
    let node = node.after_power_cut(3).await;
    assert_eq!(listing(&node, "t").await, "11b 12c 22d 26e 30f");
    assert_eq!(listing(&node, "emptied").await, "4g");
}

#[tokio::test(start_paused = true)]
async fn batches_of_any_size_are_copied_byte_for_byte_and_the_epoch_rises() {
    let sizes = [1, 262_000, 70, 70, 70, 900_000, 5, 300_000];
    let log = sizes.iter().fold(Log::at(0), |log, size| log.words(&"x".repeat(*size)));
    let kafka = Kafka::default();
    kafka.file(FIRST, &log.bytes).import();
    let node = kafka.serve(&[]).await;
    node.send("t", 0, "new").await.unwrap();
    node.close().await.unwrap();
    let copy = read_file(&node.disk, format!("{DATA}/topics/{FIRST}").as_ref()).unwrap();
    let added = copy.strip_prefix(&log.bytes[..]).unwrap();
    assert!(lowwater_record::BatchHeader::parse(added).unwrap().leader_epoch > LEADER_EPOCH);
}

#[tokio::test(start_paused = true)]
async fn transactions_end_as_kafka_would_have_ended_them() {
    let kafka = Kafka::default();
    let log = Log::at(0).batch(Some(1), pairs("aborted")).batch(Some(2), pairs("committed"));
    kafka.log("t-0", log.end(2, Marker::Commit));
    let log = Log::at(3).end(1, Marker::Abort).batch(Some(3), pairs("open"));
    kafka.log("t-0", log.batch(Some(4), pairs("decided")).words("plain"));
    let states =
        [(3, 2), (3, 4), (3, 1), (4, 1), (4, 2)].map(|(id, to)| transaction_record(id, to));
    kafka.log("__transaction_state-0", Log::at(0).batch(None, states));
    let commits = Log::at(0).batch(Some(3), [commit_record("open", "t", Some(1), 3)]);
    let commits = commits.batch(Some(4), [commit_record("decided", "t", Some(2), 3)]);
    let notes = kafka.log("__consumer_offsets-0", commits).import();
    assert_has(&notes, "t-0: the open transaction of producer 3 is aborted");
    assert_has(&notes, "producer 4 is committed");
    let node = kafka.serve(&[]).await;
    assert_eq!(listing(&node, "t").await, "1committed 5decided 6plain");
    assert_eq!(node.info("t").high, Offset(9));
    assert_eq!([node.positions("open"), node.positions("decided")], [vec![], vec![2]]);
    assert_eq!(node.topics().list().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn each_group_gets_its_latest_commit() {
    let at = |group, offset| commit_record(group, "t", Some(offset), 3);
    let versions = (0..=4).map(|it| commit_record(&format!("v{it}"), "t", Some(it.into()), it));
    let members = (Some(b"\0\x02\0\x01g".to_vec()), Some(vec![0, 3]));
    let log = Log::at(0)
        .batch(None, versions)
        .batch(None, [at("replaced", 4), at("replaced", 2), at("deleted", 1), at("aborted", 1)])
        .batch(None, [commit_record("deleted", "t", None, 3), at("unset", -1), at("ahead", 99)])
        .batch(None, [members, commit_record("elsewhere", "u", Some(1), 3), at("a\nb", 1)])
        .batch(Some(1), [at("aborted", 3)])
        .batch(Some(2), [at("overtaken", 1), at("committed", 3)])
        .batch(None, [at("overtaken", 4)])
        .end(1, Marker::Abort)
        .end(2, Marker::Commit);
    let kafka = Kafka::default();
    kafka.log("t-0", Log::at(0).words("a b c d e")).log("__consumer_offsets-0", log);
    let notes = kafka.import();
    assert_has(&notes, "group \"ahead\" had offset 99 in t-0, which ends at 5");
    assert_has(&notes, "left out with their partitions: 1");
    assert_has(&notes, "a group is left out");
    let node = kafka.serve(&[]).await;
    let kept = ["replaced", "aborted", "overtaken", "committed", "ahead"];
    assert_eq!(kept.map(|group| node.positions(group)), [[2], [1], [4], [3], [5]]);
    for group in ["deleted", "unset", "elsewhere"] {
        assert_eq!(code(node.groups().get(group)), "group_not_found");
    }
    for version in 0..=4 {
        let name = format!("v{version}");
        let found = node.groups().get(&name).unwrap().offsets.remove(0);
        assert_eq!((found.offset.0, found.metadata), (version, Some(name)));
    }
}

#[tokio::test(start_paused = true)]
async fn no_default_of_the_broker_removes_what_was_imported() {
    let kafka = Kafka::default();
    kafka.log("t-0", Log::at(0).words("k=a k=b")).log("t-0", Log::at(2).words("k=c"));
    kafka
        .log("__consumer_offsets-0", Log::at(0).batch(None, [commit_record("g", "t", Some(3), 3)]));
    assert_has(&kafka.import(), "the topics' settings are not known");
    let defaults: [Pairs; 4] = [
        &[],
        &[("retention.ms", "1"), ("retention.bytes", "1"), ("retention.consumers", "drain")],
        &[("retention.max.ms", "1"), ("retention.max.bytes", "1")],
        TABLE,
    ];
    for defaults in defaults {
        let node = kafka.serve(defaults).await;
        node.close().await.unwrap();
        let node = node.successor(node.disk.clone(), 24 * 365 * HOUR).await.unwrap();
        node.retention().run("t").await.unwrap();
        assert_eq!(listing(&node, "t").await, "0k=a 1k=b 2k=c", "{defaults:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn age_counts_from_the_import() {
    let kafka = Kafka::default();
    kafka.log("t-0", Log::at(0).words("a")).log("t-0", Log::at(1).words("b"));
    kafka.metadata([setting_record(TOPIC, "t", "retention.ms", Some("3600000"))]).import();
    let mut node = kafka.serve(&[]).await;
    for (downtime, left) in [(59 * MINUTE, "0a 1b"), (2 * MINUTE, "")] {
        node.close().await.unwrap();
        node = node.successor(node.disk.clone(), downtime).await.unwrap();
        node.retention().run("t").await.unwrap();
        assert_eq!(listing(&node, "t").await, left);
    }
}

#[tokio::test(start_paused = true)]
async fn compaction_goes_on_from_where_kafka_left_it() {
    let kafka = Kafka::default();
    let clean = format!("big={} dead=-", "x".repeat(500));
    kafka.log("t-0", Log::at(0).words(&clean)).log("t-0", Log::at(2).words("k=a k=b"));
    kafka.log("t-0", Log::at(4)).file("cleaner-offset-checkpoint", "0\n1\nt 0 2\n");
    let given = [("cleanup.policy", "compact"), ("delete.retention.ms", "3600000")];
    kafka.metadata(given.map(|(name, value)| setting_record(TOPIC, "t", name, Some(value))));
    kafka.import();
    let node = kafka.serve(&[("min.cleanable.dirty.ratio", "0")]).await;
    let offsets = async || Vec::from_iter(node.contents("t", 0).await.unwrap().into_keys());
    tokio::time::sleep(5 * MINUTE).await;
    assert_eq!(offsets().await, [0, 1, 2, 3]);
    tokio::time::sleep(HOUR).await;
    assert_eq!(offsets().await, [0, 3]);
}

#[tokio::test(start_paused = true)]
async fn settings_come_from_the_topic_then_the_brokers_then_the_import() {
    let set = |resource, of, name, value| setting_record(resource, of, name, Some(value));
    let snapshot = Log::at(0).batch(
        None,
        [
            topic_record("t", 1),
            topic_record("u", 2),
            set(TOPIC, "t", "retention.ms", "1000"),
            set(TOPIC, "t", "segment.ms", "7"),
            set(TOPIC, "u", "cleanup.policy", "compact"),
        ],
    );
    let log = Log::at(8).batch(
        None,
        [
            set(TOPIC, "t", "retention.ms", "1"),
            set(TOPIC, "t", "retention.ms", "2"),
            setting_record(TOPIC, "t", "segment.ms", None),
            set(TOPIC, "t", "vendor.feature", "on"),
            partition_record(2, 1),
            metadata_record(9, &[&2u128.to_be_bytes()]),
            topic_record("u", 3),
            set(BROKER, "", "log.retention.ms", "2000"),
            set(BROKER, "", "log.retention.bytes", "3000"),
            set(BROKER, "1", "log.retention.bytes", "4000"),
            set(BROKER, "2", "log.retention.bytes", "5000"),
            metadata_record(23, &[]),
            set(TOPIC, "t", "segment.bytes", "6000"),
            metadata_record(24, &[]),
            metadata_record(23, &[]),
            set(TOPIC, "t", "segment.bytes", "7000"),
            metadata_record(25, &[]),
        ],
    );
    let kafka = Kafka::default();
    kafka.log("t-0", Log::at(0)).log("u-0", Log::at(0)).file("meta.properties", "node.id=1\n");
    kafka.file("__cluster_metadata-0/00000000000000000010-0000000001.checkpoint", snapshot.bytes);
    kafka.log("__cluster_metadata-0", log);
    let defaults = overrides(&[("retention.ms", "1d"), ("segment.ms", "1m")]);
    let notes = kafka.import_as(&Request { defaults, ..partial() });
    assert_has(&notes, "t: \"vendor.feature\" is left out");
    assert_has(&notes, "t has no folder for 2 of its 3 partitions");
    let node = kafka.serve(&[]).await;
    let names = ["retention.ms", "retention.bytes", "segment.ms", "segment.bytes"];
    assert_eq!(names.map(|name| setting(&node, "t", name)), ["1000", "4000", "60000", "6000"]);
    let names = ["retention.ms", "cleanup.policy"];
    assert_eq!(names.map(|name| setting(&node, "u", name)), ["2000", "delete"]);
    let topic = node.topics().get("t").unwrap();
    assert_eq!((topic.id(), topic.partition_count()), (TopicId(1), 3));
    assert_eq!(node.send("t", 2, "a").await.unwrap(), [0]);
}

#[tokio::test(start_paused = true)]
async fn half_of_a_topics_settings_remove_nothing() {
    let age = || [setting_record(TOPIC, "t", "retention.ms", Some("1"))];
    let [no_snapshot, no_policy] = [(); 2].map(|()| Kafka::default());
    no_snapshot.log("__cluster_metadata-0", Log::at(9).batch(None, age()));
    no_policy.metadata(age()).file("cleaner-offset-checkpoint", "0\n1\nt 0 0\n");
    for (kafka, note) in [(no_snapshot, "snapshot is missing"), (no_policy, "keeps every record")] {
        assert_has(&kafka.log("t-0", Log::at(0).words("a")).import(), note);
        assert_eq!(setting(&kafka.serve(&[]).await, "t", "retention.ms"), "-1");
    }
}

#[tokio::test(start_paused = true)]
async fn what_kafka_had_deleted_stays_deleted() {
    let kafka = Kafka::default();
    for folder in ["t-0", "copy-0", "old-0", "t-1.0123abcd-delete", "t-0.0123abcd-future"] {
        kafka
            .log(folder, Log::at(0).words("a"))
            .file(&format!("{folder}/partition.metadata"), ID_1);
    }
    kafka.file("t-0/00000000000000000005.log.deleted", "?").file("t-0/0.log.cleaned", "?");
    let notes =
        kafka.metadata([topic_record("t", 1), topic_record("old", 2)]).import_as(&partial());
    assert_eq!(notes.matches("is left out").count(), 3, "{notes}");
    let node = kafka.serve(&[]).await;
    assert_eq!(
        Vec::from_iter(node.topics().list().iter().map(|it| it.name().to_string())),
        ["copy", "t"]
    );
    assert_ne!(node.topics().get("copy").unwrap().id(), node.topics().get("t").unwrap().id());
    assert_eq!(node.topics().get("t").unwrap().id(), TopicId(1));
}

#[tokio::test(start_paused = true)]
async fn one_folder_is_read_with_what_its_log_directory_says_of_it() {
    let kafka = Kafka::default();
    kafka.log("t-0", Log::at(0).words("a b c")).log("other-0", Log::at(0).words("x"));
    kafka
        .log("__consumer_offsets-0", Log::at(0).batch(None, [commit_record("g", "t", Some(2), 3)]));
    kafka.file("log-start-offset-checkpoint", "0\n1\nt 0 1\n").log("/loose", Log::at(7).words("y"));
    kafka.import_as(&request(&["/kafka/t-0", "/loose"]));
    let node = kafka.serve(&[]).await;
    assert_eq!([listing(&node, "t").await, listing(&node, "loose").await], ["1b 2c", "7y"]);
    assert_eq!((node.positions("g"), node.topics().list().len()), (vec![2], 2));
}
