//! What a Kafka client holds, and may remove.

use kafka_protocol::ResponseError::PolicyViolation;
use kafka_protocol::messages::delete_records_request::{
    DeleteRecordsPartition, DeleteRecordsTopic,
};
use kafka_protocol::messages::join_group_request::JoinGroupRequestProtocol;
use kafka_protocol::messages::offset_fetch_request::OffsetFetchRequestTopic;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::Encodable;

use crate::admin::create;
use crate::server::*;

#[test]
fn a_subscription_holds_and_is_no_commit() {
    let server = Server::start();
    let mut client = server.connect();
    client.produce("t", batch(b"a"));
    let mut metadata = vec![0, 3];
    let subscription = ConsumerProtocolSubscription::default().with_topics(vec!["t".into()]);
    subscription.encode(&mut metadata, 3).unwrap();
    let range = JoinGroupRequestProtocol::default().with_name("range".into());
    let join = JoinGroupRequest::default()
        .with_group_id(GroupId("g".into()))
        .with_session_timeout_ms(60_000)
        .with_protocol_type("consumer".into())
        .with_protocols(vec![range.with_metadata(metadata.into())]);
    assert_eq!(client.call(3, &join).error_code, 0);
    assert_eq!(server.broker.groups().get("g").unwrap().offsets[0].lag, 1);

    let all = OffsetFetchRequest::default().with_group_id(GroupId("g".into())).with_topics(None);
    assert!(client.call(7, &all).topics.is_empty());
    let topic = OffsetFetchRequestTopic::default().with_name(name("t"));
    let one = all.with_topics(Some(vec![topic.with_partition_indexes(vec![0])]));
    assert_eq!(client.call(7, &one).topics[0].partitions[0].committed_offset, -1);
}

#[test]
fn delete_records_needs_a_policy_that_deletes() {
    let server = Server::start();
    let mut client = server.connect();
    for (topic, policy, expected) in
        [("a", "compact", PolicyViolation.code()), ("b", "compact,delete", 0)]
    {
        client.call(7, &create(topic, 1, &[("cleanup.policy", policy)]));
        let partitions = vec![DeleteRecordsPartition::default().with_offset(-1)];
        let topic =
            DeleteRecordsTopic::default().with_name(name(topic)).with_partitions(partitions);
        let response = client.call(2, &DeleteRecordsRequest::default().with_topics(vec![topic]));
        assert_eq!(response.topics[0].partitions[0].error_code, expected);
    }
}
