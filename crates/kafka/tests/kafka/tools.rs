//! What Kafka's tools and frameworks count on.

use std::collections::BTreeMap;
use std::io::Write;

use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::delete_records_request::{
    DeleteRecordsPartition, DeleteRecordsTopic,
};
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use kafka_protocol::messages::describe_configs_response::DescribeConfigsResourceResult;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::offset_commit_request::{
    OffsetCommitRequestPartition, OffsetCommitRequestTopic,
};
use kafka_protocol::messages::*;
use lowwater_broker::{NewRecord, Timestamp};
use lowwater_record::{BatchBuilder, Compression};

use crate::admin::create;
use crate::server::*;

const TOPIC: i8 = 2;

/// The settings that a topic has of its own, as DescribeConfigs gives them.
fn own_settings(client: &mut Client, topic: &'static str) -> Vec<DescribeConfigsResourceResult> {
    let resource = DescribeConfigsResource::default()
        .with_resource_type(TOPIC)
        .with_resource_name(topic.into());
    let request = DescribeConfigsRequest::default().with_resources(vec![resource]);
    let mut entries = client.call(4, &request).results.remove(0).configs;
    entries.retain(|entry| entry.config_source == 1);
    entries
}

fn values(entries: &[DescribeConfigsResourceResult]) -> BTreeMap<&str, &str> {
    entries.iter().map(|it| (it.name.as_str(), it.value.as_deref().unwrap())).collect()
}

#[test]
fn a_value_that_kafka_takes_reads_back_as_it_was_written() {
    let server = Server::start();
    let mut client = server.connect();
    let written = [
        ("cleanup.policy", "delete,compact"),
        ("min.cleanable.dirty.ratio", "1.0"),
        ("preallocate", "TRUE"),
        ("retention.ms", "-1"),
        ("segment.bytes", "01024"),
    ];
    client.call(7, &create("u", 1, &written));
    assert_eq!(values(&own_settings(&mut client, "u")), written.into());

    let url = format!("{}/u", server.url);
    let over_http = ureq::get(url).call().unwrap().into_body().read_to_string().unwrap();
    assert!(over_http.contains(
        r#""overrides":{"cleanup.policy":"compact,delete","min.cleanable.dirty.ratio":"1","#
    ));
}

#[test]
fn mirrormaker_copies_only_what_kafka_takes_and_may_reset_what_is_unknown() {
    use incremental_alter_configs_request::{AlterConfigsResource, AlterableConfig};

    let server = Server::start();
    let mut client = server.connect();
    let settings = [
        ("retention.ms", "-1"),
        ("segment.ms", "1h"),
        ("retention.max.ms", "30d"),
        ("retention.consumers", "protect"),
        ("delete.retention.ms", "-1"),
        ("message.format.version", "3.0-IV1"),
    ];
    client.call(7, &create("u", 1, &settings));
    let mut copied = own_settings(&mut client, "u");
    copied.retain(|entry| !entry.read_only);
    assert_eq!(values(&copied), [("retention.ms", "-1"), ("segment.ms", "3600000")].into());

    let edits = [("retention.ms", 0), ("confluent.tier.enable", 1)].map(|(name, operation)| {
        AlterableConfig::default()
            .with_name(name.into())
            .with_value(Some("5".into()))
            .with_config_operation(operation)
    });
    let resource =
        AlterConfigsResource::default().with_resource_type(TOPIC).with_resource_name("t".into());
    let request = IncrementalAlterConfigsRequest::default()
        .with_resources(vec![resource.with_configs(edits.into())]);
    assert_eq!(client.call(1, &request).responses[0].error_code, 0);
    assert_eq!(values(&own_settings(&mut client, "t")), [("retention.ms", "5")].into());
}

#[test]
fn the_older_alter_configs_keeps_the_settings_that_kafka_lacks_unless_they_are_named() {
    use alter_configs_request::{AlterConfigsResource, AlterableConfig};

    let server = Server::start();
    let mut client = server.connect();
    let (policy, table) = (("cleanup.policy", "compact"), ("table", "true"));
    client.call(
        7,
        &create("u", 1, &[policy, table, ("retention.max.ms", "5000"), ("segment.ms", "9")]),
    );
    let mut replace = |configs: &[(&'static str, Option<&'static str>)]| {
        let config = |&(name, value): &(&'static str, Option<&'static str>)| {
            AlterableConfig::default().with_name(name.into()).with_value(value.map(Into::into))
        };
        let resource = AlterConfigsResource::default()
            .with_resource_type(TOPIC)
            .with_resource_name("u".into())
            .with_configs(configs.iter().map(config).collect());
        let response =
            client.call(2, &AlterConfigsRequest::default().with_resources(vec![resource]));
        assert_eq!(response.responses[0].error_code, 0);
        own_settings(&mut client, "u")
    };
    let kept = replace(&[("cleanup.policy", Some("compact"))]);
    assert_eq!(values(&kept), [policy, table, ("retention.max.ms", "5000")].into());
    let named = replace(&[("cleanup.policy", Some("compact")), ("retention.max.ms", None)]);
    assert_eq!(values(&named), [policy, table].into());
}

#[test]
fn kafkas_internal_topics_are_never_created_on_demand() {
    let server = Server::start();
    let mut client = server.connect();
    for topic in ["__consumer_offsets", "__transaction_state"] {
        let wanted = MetadataRequestTopic::default().with_name(Some(name(topic)));
        let request = MetadataRequest::default().with_topics(Some(vec![wanted]));
        let response = client.call(12, &request.with_allow_auto_topic_creation(true));
        assert_eq!(response.topics[0].error_code, UnknownTopicOrPartition.code());
        let over_http = ureq::post(format!("{}/{topic}/raw", server.url)).send("a");
        assert!(matches!(over_http, Err(ureq::Error::StatusCode(404))));
    }
    assert_eq!(server.broker.topics().list().len(), 1);
}

#[test]
fn a_record_from_the_far_future_is_refused_where_a_topic_has_a_limit() {
    let server = Server::start();
    let mut client = server.connect();
    client.call(7, &create("u", 1, &[("message.timestamp.after.max.ms", "3600000")]));
    let mut in_2100 = BatchBuilder::with_capacity(0);
    in_2100.push(Timestamp(4_102_444_800_000), None, Some(b"a"), &[]);
    assert_eq!(
        client.produce("u", in_2100.finish(Compression::None)),
        (InvalidTimestamp.code(), -1)
    );
    assert_eq!(client.produce("u", batch(b"a")), (0, 0));
}

#[test]
fn an_offsets_metadata_need_not_be_utf8() {
    let server = Server::start();
    let mut client = server.connect();
    for (offset, version) in (1..).zip(client.versions::<OffsetCommitRequest>()) {
        let partition = OffsetCommitRequestPartition::default()
            .with_committed_offset(offset)
            .with_committed_metadata(Some(format!("{}?z", "a".repeat(124)).into()));
        let topic = OffsetCommitRequestTopic::default()
            .with_name(name("t"))
            .with_partitions(vec![partition]);
        let request = OffsetCommitRequest::default()
            .with_group_id(GroupId("g".into()))
            .with_topics(vec![topic]);
        let mut frame = client.frame(version, &request);
        *frame.iter_mut().rfind(|byte| **byte == b'?').unwrap() = 0xff;
        client.stream.write_all(&frame).unwrap();
        assert_eq!(
            client.receive::<OffsetCommitResponse>(version).topics[0].partitions[0].error_code,
            0
        );
        let stored = server.broker.groups().get("g").unwrap().offsets.remove(0);
        let repaired = format!("{}\u{fffd}z", "a".repeat(124));
        assert_eq!((stored.offset.0, stored.metadata), (offset as u64, Some(repaired)));
    }
}

#[test]
fn a_purge_of_many_partitions_takes_one_checkpoint() {
    let server = Server::start();
    let mut client = server.connect();
    client.call(7, &create("u", 100, &[("segment.bytes", "14")]));
    for _ in 0..2 {
        let mut draft = server.broker.draft("u").unwrap();
        (0..100).for_each(|at| {
            draft.push(NewRecord { partition: Some(at), ..NewRecord::default() }).unwrap()
        });
        server.runtime.block_on(server.broker.produce(draft)).unwrap();
    }
    let checkpoints = || {
        let metrics = server.runtime.block_on(server.broker.metrics());
        let count =
            metrics.lines().find_map(|it| it.strip_prefix("lowwater_checkpoint_seconds_count "));
        count.unwrap().parse::<u64>().unwrap()
    };
    let before = checkpoints();
    let trims = (0..=100)
        .map(|at| DeleteRecordsPartition::default().with_partition_index(at).with_offset(1));
    let topic = DeleteRecordsTopic::default().with_name(name("u")).with_partitions(trims.collect());
    let mut results = client
        .call(2, &DeleteRecordsRequest::default().with_topics(vec![topic]))
        .topics
        .remove(0)
        .partitions;
    assert_eq!(results.pop().unwrap().error_code, UnknownTopicOrPartition.code());
    assert!(
        results.len() == 100
            && results.iter().all(|it| (it.error_code, it.low_watermark) == (0, 1))
    );
    assert_eq!(checkpoints() - before, 1);
}

#[test]
fn flinks_transaction_timeout_of_an_hour_is_taken() {
    let server = Server::start();
    let mut client = server.connect();
    let codes = [3_600_000, 3_600_001].map(|timeout| {
        let request = InitProducerIdRequest::default()
            .with_transactional_id(Some(TransactionalId("sink".into())));
        client.call(4, &request.with_transaction_timeout_ms(timeout)).error_code
    });
    assert_eq!(codes, [0, InvalidTransactionTimeout.code()]);
}
