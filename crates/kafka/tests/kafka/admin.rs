use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::create_partitions_request::CreatePartitionsTopic;
use kafka_protocol::messages::create_topics_request::{CreatableTopic, CreatableTopicConfig};
use kafka_protocol::messages::delete_records_request::{
    DeleteRecordsPartition, DeleteRecordsTopic,
};
use kafka_protocol::messages::delete_topics_request::DeleteTopicState;
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use kafka_protocol::messages::*;

use crate::server::*;

type Pairs = [(&'static str, &'static str)];

pub fn create(topic: &str, partitions: i32, settings: &Pairs) -> CreateTopicsRequest {
    let configs = settings.iter().map(|&(name, value)| {
        CreatableTopicConfig::default().with_name(name.into()).with_value(Some(value.into()))
    });
    let topic = CreatableTopic::default().with_name(name(topic)).with_num_partitions(partitions);
    let topic = topic.with_replication_factor(3).with_configs(configs.collect());
    CreateTopicsRequest::default().with_topics(vec![topic])
}

fn overrides(server: &Server) -> String {
    let topic = server.broker.topics().get("t").unwrap();
    Vec::from_iter(topic.overrides().iter().map(|(name, value)| format!("{name}={value}")))
        .join(" ")
}

#[test]
fn topics_are_validated_created_and_deleted_in_every_version() {
    let server = Server::start();
    let mut client = server.connect();
    let count = || server.broker.topics().get("u").ok().map(|topic| topic.partition_count());
    let deletions = client.versions::<DeleteTopicsRequest>();
    for (version, deletion) in client.versions::<CreateTopicsRequest>().zip(deletions) {
        let mut code =
            |request: CreateTopicsRequest| client.call(version, &request).topics[0].error_code;
        assert_eq!(code(create("u", 0, &[])), InvalidPartitions.code());
        assert_eq!(code(create("u/", 1, &[])), InvalidTopicException.code());
        let conflicting = create("u", 1, &[("table", "true")]).with_validate_only(true);
        assert_eq!(code(conflicting), InvalidConfig.code());
        assert_eq!((code(create("u", 2, &[]).with_validate_only(true)), count()), (0, None));
        assert_eq!((code(create("u", 2, &[])), count()), (0, Some(2)));
        assert_eq!(code(create("u", 2, &[])), TopicAlreadyExists.code());

        let id = uuid::Uuid::from_u128(server.broker.topics().get("u").unwrap().id().0);
        let by_id = vec![DeleteTopicState::default().with_topic_id(id)];
        let (request, missing) = match DeleteTopicsRequest::default() {
            request if deletion == 6 => (request.with_topics(by_id), UnknownTopicId),
            request => (request.with_topic_names(vec![name("u")]), UnknownTopicOrPartition),
        };
        let codes = [(); 2].map(|()| client.call(deletion, &request).responses[0].error_code);
        assert_eq!((codes, count()), ([0, missing.code()], None));
    }
}

#[test]
fn the_extreme_values_that_kafka_takes_give_a_working_topic() {
    const MAX: &str = "9223372036854775807";
    let server = Server::start();
    let mut client = server.connect();
    let mut settings = vec![
        ("cleanup.policy", "delete,compact"),
        ("segment.bytes", "14"),
        ("min.insync.replicas", "2"),
        ("max.message.bytes", "2147483647"),
        ("durability", "interval"),
    ];
    let unbounded = "retention.ms retention.bytes segment.ms flush.ms flush.messages \
        delete.retention.ms min.compaction.lag.ms max.compaction.lag.ms message.timestamp.after.max.ms";
    settings.extend(unbounded.split(' ').map(|name| (name, MAX)));
    let created = client.call(7, &create("u", -1, &settings)).topics.remove(0);
    assert_eq!((created.error_code, created.error_message), (0, None));
    (0..3).for_each(|offset| assert_eq!(client.produce("u", batch(b"a")), (0, offset)));
    server.runtime.block_on(server.broker.retention().run("u")).unwrap();
    let partition = server.broker.topics().get("u").unwrap().describe()[0];
    assert_eq!((partition.low.0, partition.high.0), (0, 3));
}

#[test]
fn partitions_only_grow() {
    let server = Server::start();
    let mut client = server.connect();
    for (had, version) in (1..).zip(client.versions::<CreatePartitionsRequest>()) {
        let mut grow = |count: u32, validate_only| {
            let topic =
                CreatePartitionsTopic::default().with_name(name("t")).with_count(count as i32);
            let request = CreatePartitionsRequest::default().with_topics(vec![topic]);
            let response = client.call(version, &request.with_validate_only(validate_only));
            (
                response.results[0].error_code,
                server.broker.topics().get("t").unwrap().partition_count(),
            )
        };
        assert_eq!(grow(had, false), (InvalidPartitions.code(), had));
        assert_eq!(grow(had - 1, true), (InvalidPartitions.code(), had));
        assert_eq!([grow(had + 1, true), grow(had + 1, false)], [(0, had), (0, had + 1)]);
    }
}

#[test]
fn settings_are_edited_one_by_one_or_replaced_together() {
    let server = Server::start();
    let mut client = server.connect();
    for version in 0..=1 {
        let mut edit = |operation, name: &'static str, value: &'static str| {
            use incremental_alter_configs_request::{AlterConfigsResource, AlterableConfig};
            let config =
                AlterableConfig::default().with_name(name.into()).with_value(Some(value.into()));
            let resource = AlterConfigsResource::default()
                .with_resource_type(2)
                .with_resource_name("t".into())
                .with_configs(vec![config.with_config_operation(operation)]);
            let request = IncrementalAlterConfigsRequest::default().with_resources(vec![resource]);
            (client.call(version, &request).responses[0].error_code, overrides(&server))
        };
        assert_eq!(
            edit(2, "cleanup.policy", "compact"),
            (0, "cleanup.policy=delete,compact".into())
        );
        assert_eq!(edit(3, "cleanup.policy", "delete"), (0, "cleanup.policy=compact".into()));
        assert_eq!(edit(1, "cleanup.policy", ""), (0, "".into()));
        assert_eq!(edit(2, "retention.ms", "1"), (InvalidConfig.code(), "".into()));
        assert_eq!(edit(0, "retension.ms", "1"), (InvalidConfig.code(), "".into()));
    }
    for (version, name) in [(0, "flush.ms"), (1, "segment.ms"), (2, "segment.jitter.ms")] {
        use alter_configs_request::{AlterConfigsResource, AlterableConfig};
        let config = AlterableConfig::default().with_name(name.into()).with_value(Some("5".into()));
        let resource =
            AlterConfigsResource::default().with_resource_type(2).with_configs(vec![config]);
        let request = AlterConfigsRequest::default()
            .with_resources(vec![resource.with_resource_name("t".into())]);
        let before = overrides(&server);
        client.call(version, &request.clone().with_validate_only(true));
        assert_eq!(overrides(&server), before);
        client.call(version, &request);
        assert_eq!(overrides(&server), format!("{name}=5"));
    }
}

#[test]
fn described_settings_have_their_defaults_and_sources() {
    let server = Server::start();
    let mut client = server.connect();
    client.call(7, &create("u", 1, &[("retention.ms", "1h")]));
    for version in client.versions::<DescribeConfigsRequest>() {
        let resources = [(2, "u"), (4, "1"), (2, "missing"), (4, "2")].map(|(kind, name)| {
            DescribeConfigsResource::default()
                .with_resource_type(kind)
                .with_resource_name(name.into())
        });
        let request = DescribeConfigsRequest::default()
            .with_resources(resources.into())
            .with_include_synonyms(true)
            .with_include_documentation(version >= 3);
        let results = client.call(version, &request).results;
        let codes = Vec::from_iter(results.iter().map(|it| it.error_code));
        assert_eq!(codes, [0, 0, UnknownTopicOrPartition.code(), InvalidRequest.code()]);
        let find =
            |at: usize, name| results[at].configs.iter().find(|it| &*it.name == name).unwrap();
        for (at, name, value, source) in [
            (0, "retention.ms", "3600000", 1),
            (0, "retention.consumers", "protect", 5),
            (0, "min.insync.replicas", "1", 5),
            (1, "num.partitions", "1", 5),
            (1, "log.cleanup.policy", "delete", 5),
        ] {
            let entry = find(at, name);
            assert_eq!((entry.value.as_deref(), entry.config_source), (Some(value), source));
        }
        let retention = find(0, "retention.ms");
        let hidden = &retention.synonyms[1];
        assert_eq!(
            (&*hidden.name, hidden.value.as_deref()),
            ("log.retention.ms", Some("604800000"))
        );
        let is_documented = retention.documentation.as_ref().is_some_and(|it| it.contains("age"));
        assert_eq!(retention.config_type == 5 && is_documented, version >= 3);
    }
}

#[test]
fn deleted_records_are_out_of_range_and_log_dirs_give_sizes() {
    let server = Server::start();
    let mut client = server.connect();
    (0..3).for_each(|_| _ = client.produce("t", batch(b"a")));
    for version in client.versions::<DescribeLogDirsRequest>() {
        let dirs =
            client.call(version, &DescribeLogDirsRequest::default().with_topics(None)).results;
        assert_eq!(dirs[0].topics[0].partitions[0].partition_size, 3 * batch(b"a").len() as i64);
    }
    for (version, offset, expected) in
        [(0, 1, (0, 1)), (1, 4, (OffsetOutOfRange.code(), -1)), (2, -1, (0, 3))]
    {
        let partitions = vec![DeleteRecordsPartition::default().with_offset(offset)];
        let topic = DeleteRecordsTopic::default().with_name(name("t")).with_partitions(partitions);
        let response =
            client.call(version, &DeleteRecordsRequest::default().with_topics(vec![topic]));
        let result = &response.topics[0].partitions[0];
        assert_eq!((result.error_code, result.low_watermark), expected);
    }
    assert_eq!(client.fetch(17, &server.fetch(2)).error_code, OffsetOutOfRange.code());
}

#[test]
fn a_reassignment_is_refused_with_the_remedy_and_none_is_listed() {
    use alter_partition_reassignments_request::{ReassignablePartition, ReassignableTopic};

    let server = Server::start();
    let mut client = server.connect();
    let partitions = [Some(vec![BrokerId(1), BrokerId(2), BrokerId(3)]), None]
        .map(|replicas| ReassignablePartition::default().with_replicas(replicas));
    let topic =
        ReassignableTopic::default().with_name(name("t")).with_partitions(partitions.into());
    let response =
        client.call(0, &AlterPartitionReassignmentsRequest::default().with_topics(vec![topic]));
    let [moved, called_off] = &response.responses[0].partitions[..] else { panic!("{response:?}") };
    assert_eq!(moved.error_code, InvalidReplicaAssignment.code());
    assert!(moved.error_message.as_ref().unwrap().contains("set the replication factor to 1"));
    assert_eq!(called_off.error_code, NoReassignmentInProgress.code());

    let listed = client.call(0, &ListPartitionReassignmentsRequest::default().with_topics(None));
    assert_eq!((listed.error_code, listed.topics.len()), (0, 0));
}
