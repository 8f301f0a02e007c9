//! A group's life, in each version of each call.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::{Decodable, Encodable, StrBytes};
use lowwater_broker::{Broker, Change, Settings};
use lowwater_retention::Overrides;

use super::offsets::{offset_commit, offset_fetch};
use super::*;
use crate::context::Node;
use crate::{Context, Options};

fn over_the_wire<T: Encodable + Decodable>(message: T, version: i16) -> T {
    let mut bytes = BytesMut::new();
    message.encode(&mut bytes, version).unwrap();
    T::decode(&mut bytes.freeze(), version).unwrap()
}

/// Makes a call in the version nearest to the context's, and reads its reply as a client would.
macro_rules! call {
    ($cx:expr, $handler:ident, $first:literal to $last:literal, $request:expr) => {{
        let cx = Context { version: $cx.version.clamp($first, $last), ..$cx.clone() };
        over_the_wire($handler(&cx, over_the_wire($request, cx.version)).await, cx.version)
    }};
}

fn group() -> GroupId {
    GroupId("g".into())
}

fn topic() -> TopicName {
    TopicName("t".into())
}

async fn become_member(cx: &Context) -> StrBytes {
    let subscription = Bytes::from_static(b"\0\0\0\0\0\x01\0\x01t");
    let protocol = join_group_request::JoinGroupRequestProtocol::default()
        .with_name("range".into())
        .with_metadata(subscription.clone());
    let join = JoinGroupRequest::default()
        .with_group_id(group())
        .with_session_timeout_ms(600_000)
        .with_protocol_type("consumer".into())
        .with_protocols(vec![protocol]);
    let mut joined = call!(cx, join_group, 0 to 9, join.clone());
    if cx.version >= 4 {
        assert_eq!(joined.error_code, ResponseError::MemberIdRequired.code());
        joined = call!(cx, join_group, 0 to 9, join.with_member_id(joined.member_id));
    }
    assert_eq!((joined.generation_id, &joined.leader), (1, &joined.member_id));
    assert_eq!(joined.members[0].metadata, subscription);

    let assignment = sync_group_request::SyncGroupRequestAssignment::default()
        .with_member_id(joined.member_id.clone())
        .with_assignment("all".into());
    let sync = SyncGroupRequest::default()
        .with_group_id(group())
        .with_generation_id(1)
        .with_member_id(joined.member_id.clone())
        .with_assignments(vec![assignment]);
    assert_eq!(call!(cx, sync_group, 0 to 5, sync).assignment, "all");
    let beat = HeartbeatRequest::default()
        .with_group_id(group())
        .with_generation_id(0)
        .with_member_id(joined.member_id.clone());
    assert_eq!(
        call!(cx, heartbeat, 0 to 4, beat).error_code,
        ResponseError::IllegalGeneration.code()
    );
    joined.member_id
}

async fn commit_and_fetch(cx: &Context, member: &StrBytes) {
    let partitions = [0, -1].map(|index| {
        offset_commit_request::OffsetCommitRequestPartition::default()
            .with_partition_index(index)
            .with_committed_offset(5)
            .with_committed_leader_epoch(if cx.version >= 6 { 3 } else { -1 })
    });
    let commits = offset_commit_request::OffsetCommitRequestTopic::default()
        .with_name(topic())
        .with_partitions(partitions.into());
    let commit = OffsetCommitRequest::default()
        .with_group_id(group())
        .with_generation_id_or_member_epoch(1)
        .with_member_id(member.clone())
        .with_topics(vec![commits]);
    let committed = call!(cx, offset_commit, 2 to 9, commit);
    let codes = Vec::from_iter(committed.topics[0].partitions.iter().map(|it| it.error_code));
    assert_eq!(codes, [0, ResponseError::UnknownTopicOrPartition.code()]);

    let epoch = if cx.version >= 6 { 3 } else { -1 };
    if cx.version >= 8 {
        let all = offset_fetch_request::OffsetFetchRequestGroup::default().with_topics(None);
        let fetch = OffsetFetchRequest::default().with_groups(vec![all.with_group_id(group())]);
        let found = &call!(cx, offset_fetch, 8 to 9, fetch).groups[0].topics[0].partitions[0];
        assert_eq!((found.committed_offset, found.committed_leader_epoch), (5, epoch));
    } else {
        let wanted = offset_fetch_request::OffsetFetchRequestTopic::default()
            .with_name(topic())
            .with_partition_indexes(vec![0, 1]);
        let fetch =
            OffsetFetchRequest::default().with_group_id(group()).with_topics(Some(vec![wanted]));
        let found = &call!(cx, offset_fetch, 1 to 7, fetch).topics[0].partitions;
        let found = found.iter().map(|it| (it.committed_offset, it.committed_leader_epoch));
        assert_eq!(Vec::from_iter(found), [(5, epoch), (-1, -1)]);
    }
}

async fn inspect(cx: &Context) {
    let describe = DescribeGroupsRequest::default()
        .with_groups(vec![group(), GroupId("none".into())])
        .with_include_authorized_operations(cx.version >= 3);
    let groups = call!(cx, describe_groups, 0 to 5, describe).groups;
    assert_eq!([&*groups[0].group_state, &*groups[1].group_state], ["Stable", "Dead"]);
    assert_eq!(groups[0].members[0].member_assignment, "all");
    assert_eq!(groups[0].authorized_operations, if cx.version >= 3 { 328 } else { i32::MIN });

    let listed = call!(cx, list_groups, 0 to 5, ListGroupsRequest::default()).groups;
    assert_eq!(&*listed[0].protocol_type, "consumer");
    for (state, count) in [("stable", 1), ("Empty", 0)] {
        let list = ListGroupsRequest::default().with_states_filter(vec![state.into()]);
        assert_eq!(call!(cx, list_groups, 4 to 5, list).groups.len(), count);
    }

    let offsets = offset_delete_request::OffsetDeleteRequestTopic::default()
        .with_name(topic())
        .with_partitions(vec![Default::default()]);
    let delete = OffsetDeleteRequest::default().with_group_id(group()).with_topics(vec![offsets]);
    let refusal = call!(cx, offset_delete, 0 to 0, delete).topics[0].partitions[0].error_code;
    assert_eq!(refusal, ResponseError::GroupSubscribedToTopic.code());
}

#[tokio::test]
async fn every_version_serves_a_group_from_finding_it_to_deleting_it() {
    let dir = tempfile::tempdir().unwrap();
    let broker = Broker::open(dir.path(), Settings::default()).await.unwrap();
    broker.topics().apply("t", Change::ensure(Some(2), &Overrides::new())).await.unwrap();
    for version in 0..=9 {
        let cx = Context {
            gaps: Arc::default(),
            broker: broker.clone(),
            operator: Arc::new(broker.clone()),
            options: Arc::new(Options::default()),
            version,
            client_id: "client".into(),
            peer: ([127, 0, 0, 1], 1).into(),
            node: Node { id: 1, host: "here".into(), port: 9092 },
        };
        let find = FindCoordinatorRequest::default();
        let port = if version >= 4 {
            let find = find.with_key_type(1).with_coordinator_keys(vec!["a".into(), "b".into()]);
            call!(cx, find_coordinator, 4 to 6, find).coordinators[1].port
        } else {
            call!(cx, find_coordinator, 0 to 3, find).port
        };
        assert_eq!(port, 9092);

        let member = become_member(&cx).await;
        commit_and_fetch(&cx, &member).await;
        inspect(&cx).await;

        let delete = DeleteGroupsRequest::default().with_groups_names(vec![group()]);
        let refusal = call!(cx, delete_groups, 0 to 2, delete.clone()).results[0].error_code;
        assert_eq!(refusal, ResponseError::NonEmptyGroup.code());
        let leave = LeaveGroupRequest::default().with_group_id(group());
        let leave = if version >= 3 {
            let leaver = leave_group_request::MemberIdentity::default().with_member_id(member);
            leave.with_members(vec![leaver])
        } else {
            leave.with_member_id(member)
        };
        assert_eq!(call!(cx, leave_group, 0 to 5, leave).error_code, 0);
        assert_eq!(call!(cx, delete_groups, 0 to 2, delete).results[0].error_code, 0);
    }
    broker.close().await.unwrap();
}
