//! Every call, in each version that the library can write, with no sign-in and with too few grants.

use std::time::Duration;

use Who::*;
use kafka_protocol::ResponseError::{
    self, ClusterAuthorizationFailed as CLUSTER, GroupAuthorizationFailed as GROUP,
    TopicAuthorizationFailed as TOPIC, TransactionalIdAuthorizationFailed as TRANSACTION,
};
use kafka_protocol::messages::*;
use kafka_protocol::protocol::Request;
use lowwater_access::{Grant, Right};
use lowwater_broker::{Commit, CommitBy, Offset};
use lowwater_kafka::fuzzing::served;
use lowwater_kafka::{Limits, Options};
use lowwater_record::Compression;

use crate::server::{Client, Server, batch, builder, name, produce, stored};
use crate::sign_in::{secured, signed_in, user};

/// A structure with these fields, and the defaults of the rest.
macro_rules! make {
    ($kind:path $(, $field:ident = $value:expr)*) => {{
        let mut it = <$kind>::default();
        $(it.$field = $value;)*
        it
    }};
}

/// Users, by what they may do to the topic "t" and the group "g". None may use the id "x".
#[derive(Clone, Copy, Debug)]
enum Who {
    /// Everything, but to other names.
    Stranger,
    Reader,
    Writer,
    /// Reads the group, and not the topic.
    Member,
}

struct Walk {
    server: Server,
    clients: [Client; 4],
    covered: Vec<i16>,
}

impl Walk {
    fn new() -> Self {
        // So that no connection is closed merely for being slow.
        let limits = Limits { sign_in_timeout: Duration::from_secs(3600), ..Limits::default() };
        let server = secured(Options { limits, ..Options::default() });
        let commit = Commit::new("t", 0, Offset(0));
        server
            .runtime
            .block_on(server.broker.groups().commit("g", CommitBy::Outsider, vec![commit]))
            .unwrap();
        let owner = server.broker.sign_in(&user(&server, "owner", Grant::everything())).unwrap();
        server
            .runtime
            .block_on(owner.transactions().init("x", Duration::from_secs(60), None))
            .unwrap();
        let grants: [(&[Right], &str, &str); 4] = [
            (&Right::ALL, "other", "other"),
            (&[Right::Read], "t", "g"),
            (&[Right::Write], "t", "g"),
            (&[Right::Read], "other", "g"),
        ];
        let clients = std::array::from_fn(|at| {
            let ((allow, topics, groups), name) = (grants[at], format!("user{at}"));
            let (topics, groups) = (Some(topics.into()), Some(groups.into()));
            let grant = Grant { allow: allow.into(), topics, groups, transactions: None };
            signed_in(&server, &name, &user(&server, &name, grant))
        });
        Self { server, clients, covered: Vec::new() }
    }

    /// In each version, each of these users' replies must be as `is_right` says, and the same
    /// request must close a connection that has not signed in.
    #[track_caller]
    fn check<R: Request<Response: std::fmt::Debug>>(
        &mut self,
        users: &[Who],
        request: impl Fn(i16) -> R,
        is_right: impl Fn(&R::Response, i16) -> bool,
    ) {
        self.covered.push(R::KEY);
        for &who in users {
            let client = &mut self.clients[who as usize];
            for version in client.versions::<R>() {
                let response = client.call(version, &request(version));
                assert!(is_right(&response, version), "{who:?}, v{version}: {response:?}");
                let mut anonymous = self.server.connect();
                anonymous.send(version, &request(version));
                let is_greeting =
                    [ApiVersionsRequest::KEY, SaslHandshakeRequest::KEY].contains(&R::KEY);
                assert_eq!(anonymous.is_closed(), !is_greeting, "no sign-in, v{version}");
            }
        }
    }

    #[track_caller]
    fn refuses<R: Request<Response: std::fmt::Debug>>(
        &mut self,
        users: &[Who],
        error: ResponseError,
        request: impl Fn(i16) -> R,
        code: impl Fn(&R::Response) -> i16,
    ) {
        self.check(users, request, |response, _| code(response) == error.code());
    }
}

fn group() -> GroupId {
    GroupId("g".into())
}

fn transaction() -> TransactionalId {
    TransactionalId("x".into())
}

#[rustfmt::skip] // A case is its request, and then where its reply has the error.
fn data(walk: &mut Walk) {
    walk.refuses(&[Stranger, Reader], TOPIC, |_| produce("t", batch(b"v")), |it| stored(it).0);
    let fetch = walk.server.fetch(0);
    walk.refuses(&[Writer], TOPIC, |_| fetch.clone(), |it| it.responses[0].partitions[0].error_code);
    walk.check(&[Stranger], |_| fetch.clone(), |it, version| {
        let error = if version < 13 { TOPIC } else { ResponseError::UnknownTopicId };
        it.responses[0].partitions[0].error_code == error.code()
    });
    let topic = make!(list_offsets_request::ListOffsetsTopic, name = name("t"), partitions = vec![Default::default()]);
    walk.refuses(&[Stranger], TOPIC, |_| make!(ListOffsetsRequest, topics = vec![topic.clone()]),
        |it| it.topics[0].partitions[0].error_code);
    let topic = make!(offset_for_leader_epoch_request::OffsetForLeaderTopic, topic = name("t"), partitions = vec![Default::default()]);
    walk.refuses(&[Stranger], TOPIC, |_| make!(OffsetForLeaderEpochRequest, topics = vec![topic.clone()]),
        |it| it.topics[0].partitions[0].error_code);
    for topic in ["t", "missing"] {
        let topic = make!(metadata_request::MetadataRequestTopic, name = Some(name(topic)));
        walk.refuses(&[Stranger], TOPIC, |_| make!(MetadataRequest, topics = Some(vec![topic.clone()])),
            |it| it.topics[0].error_code);
    }
    walk.check(&[Stranger], |version| make!(MetadataRequest, topics = (version == 0).then(Vec::new)),
        |it, _| it.topics.is_empty());
}

#[rustfmt::skip]
fn groups(walk: &mut Walk) {
    let outsiders = &[Stranger, Writer];
    walk.refuses(&[Stranger], GROUP, |version| match version {
        ..4 => make!(FindCoordinatorRequest, key = "g".into()),
        _ => make!(FindCoordinatorRequest, coordinator_keys = vec!["g".into()]),
    }, |it| it.coordinators.first().map_or(it.error_code, |it| it.error_code));
    walk.refuses(outsiders, GROUP, |_| make!(JoinGroupRequest, group_id = group()), |it| it.error_code);
    walk.refuses(outsiders, GROUP, |_| make!(SyncGroupRequest, group_id = group()), |it| it.error_code);
    walk.refuses(outsiders, GROUP, |_| make!(HeartbeatRequest, group_id = group()), |it| it.error_code);
    walk.refuses(outsiders, GROUP, |_| make!(LeaveGroupRequest, group_id = group()), |it| it.error_code);
    for (who, error) in [(Stranger, GROUP), (Writer, GROUP), (Member, TOPIC)] {
        let topic = make!(offset_commit_request::OffsetCommitRequestTopic, name = name("t"), partitions = vec![Default::default()]);
        walk.refuses(&[who], error, |_| make!(OffsetCommitRequest, group_id = group(), topics = vec![topic.clone()]),
            |it| it.topics[0].partitions[0].error_code);
    }
    for (who, error) in [(Stranger, GROUP), (Member, TOPIC)] {
        use offset_fetch_request::*;
        let old = make!(OffsetFetchRequestTopic, name = name("t"), partition_indexes = vec![0]);
        let new = make!(OffsetFetchRequestTopics, name = name("t"), partition_indexes = vec![0]);
        let new = make!(OffsetFetchRequestGroup, group_id = group(), topics = Some(vec![new]));
        walk.refuses(&[who], error, |version| match version {
            ..8 => make!(OffsetFetchRequest, group_id = group(), topics = Some(vec![old.clone()])),
            _ => make!(OffsetFetchRequest, groups = vec![new.clone()]),
        }, |it| match it.groups.first() {
            Some(group) => group.topics[0].partitions[0].error_code,
            None => it.topics[0].partitions[0].error_code,
        });
    }
    walk.refuses(&[Stranger, Reader], GROUP, |_| make!(OffsetDeleteRequest, group_id = group()), |it| it.error_code);
    walk.check(&[Stranger], |_| ListGroupsRequest::default(), |it, _| it.groups.is_empty());
    walk.check(&[Reader], |_| ListGroupsRequest::default(), |it, _| it.groups.len() == 1);
    walk.refuses(&[Stranger], GROUP, |_| make!(DescribeGroupsRequest, groups = vec![group()]),
        |it| it.groups[0].error_code);
    walk.refuses(&[Stranger, Reader], GROUP, |_| make!(DeleteGroupsRequest, groups_names = vec![group()]),
        |it| it.results[0].error_code);
}

#[rustfmt::skip]
fn transactions(walk: &mut Walk) {
    let all = &[Stranger, Reader, Writer];
    walk.refuses(&[Reader], CLUSTER, |_| make!(InitProducerIdRequest, transactional_id = None), |it| it.error_code);
    walk.refuses(all, TRANSACTION,
        |_| make!(InitProducerIdRequest, transactional_id = Some(transaction()), transaction_timeout_ms = 1000),
        |it| it.error_code);
    for (who, error) in [(Reader, TOPIC), (Writer, TRANSACTION)] {
        let topic = make!(add_partitions_to_txn_request::AddPartitionsToTxnTopic, name = name("t"), partitions = vec![0]);
        walk.refuses(&[who], error,
            |_| make!(AddPartitionsToTxnRequest, v3_and_below_transactional_id = transaction(), v3_and_below_topics = vec![topic.clone()]),
            |it| it.results_by_topic_v3_and_below[0].results_by_partition[0].partition_error_code);
    }
    for (who, error) in [(Writer, GROUP), (Reader, TRANSACTION)] {
        walk.refuses(&[who], error, |_| make!(AddOffsetsToTxnRequest, transactional_id = transaction(), group_id = group()),
            |it| it.error_code);
        let topic = make!(txn_offset_commit_request::TxnOffsetCommitRequestTopic, name = name("t"), partitions = vec![Default::default()]);
        walk.refuses(&[who], error,
            |_| make!(TxnOffsetCommitRequest, transactional_id = transaction(), group_id = group(), topics = vec![topic.clone()]),
            |it| it.topics[0].partitions[0].error_code);
    }
    walk.refuses(all, TRANSACTION, |_| make!(EndTxnRequest, transactional_id = transaction()), |it| it.error_code);
    let topic = make!(describe_producers_request::TopicRequest, name = name("t"), partition_indexes = vec![0]);
    walk.refuses(&[Stranger, Writer], TOPIC, |_| make!(DescribeProducersRequest, topics = vec![topic.clone()]),
        |it| it.topics[0].partitions[0].error_code);
    walk.refuses(all, TRANSACTION, |_| make!(DescribeTransactionsRequest, transactional_ids = vec![transaction()]),
        |it| it.transaction_states[0].error_code);
    walk.check(all, |_| ListTransactionsRequest::default(), |it, _| it.transaction_states.is_empty());
}

#[rustfmt::skip]
fn admin(walk: &mut Walk) {
    let all = &[Stranger, Reader, Writer];
    for only in [false, true] {
        let topic = make!(create_topics_request::CreatableTopic, name = name("t"), num_partitions = 1, replication_factor = 1);
        walk.refuses(all, TOPIC, |_| make!(CreateTopicsRequest, topics = vec![topic.clone()], validate_only = only),
            |it| it.topics[0].error_code);
        let topic = make!(create_partitions_request::CreatePartitionsTopic, name = name("t"), count = 2);
        walk.refuses(all, TOPIC, |_| make!(CreatePartitionsRequest, topics = vec![topic.clone()], validate_only = only),
            |it| it.results[0].error_code);
        let topic = make!(alter_configs_request::AlterConfigsResource, resource_type = 2, resource_name = "t".into());
        walk.refuses(all, TOPIC, |_| make!(AlterConfigsRequest, resources = vec![topic.clone()], validate_only = only),
            |it| it.responses[0].error_code);
        let topic = make!(incremental_alter_configs_request::AlterConfigsResource, resource_type = 2, resource_name = "t".into());
        walk.refuses(all, TOPIC, |_| make!(IncrementalAlterConfigsRequest, resources = vec![topic.clone()], validate_only = only),
            |it| it.responses[0].error_code);
    }
    walk.refuses(all, TOPIC, |version| match version {
        ..6 => make!(DeleteTopicsRequest, topic_names = vec![name("t")]),
        _ => make!(DeleteTopicsRequest, topics = vec![make!(delete_topics_request::DeleteTopicState, name = Some(name("t")))]),
    }, |it| it.responses[0].error_code);
    let topic = make!(delete_records_request::DeleteRecordsTopic, name = name("t"), partitions = vec![Default::default()]);
    walk.refuses(all, TOPIC, |_| make!(DeleteRecordsRequest, topics = vec![topic.clone()]),
        |it| it.topics[0].partitions[0].error_code);
    for (kind, which, error) in [(2, "t", TOPIC), (4, "1", CLUSTER)] {
        let resource = make!(describe_configs_request::DescribeConfigsResource, resource_type = kind, resource_name = which.into());
        walk.refuses(&[Stranger], error, |_| make!(DescribeConfigsRequest, resources = vec![resource.clone()]),
            |it| it.results[0].error_code);
    }
    walk.check(all, |_| make!(DescribeLogDirsRequest, topics = None),
        |it, version| it.results.is_empty() && (version < 3 || it.error_code == CLUSTER.code()));
    let topic = make!(alter_partition_reassignments_request::ReassignableTopic, name = name("t"), partitions = vec![Default::default()]);
    walk.refuses(all, TOPIC, |_| make!(AlterPartitionReassignmentsRequest, topics = vec![topic.clone()]),
        |it| it.responses[0].partitions[0].error_code);
    walk.check(all, |_| make!(ListPartitionReassignmentsRequest, topics = None), |it, _| it.topics.is_empty());
    // It tells what Metadata tells everyone.
    walk.check(&[Reader], |_| make!(DescribeClusterRequest, include_cluster_authorized_operations = true),
        |it, _| (it.error_code, it.cluster_authorized_operations) == (0, 0));
}

#[test]
fn every_call_refuses_a_client_with_no_sign_in_and_a_user_whose_grants_fall_short() {
    let mut walk = Walk::new();
    for cases in [data, groups, transactions, admin] {
        cases(&mut walk);
    }
    walk.check(&[Stranger], |_| ApiVersionsRequest::default(), |it, _| it.error_code == 0);
    let late = ResponseError::IllegalSaslState;
    walk.refuses(&[Stranger], late, |_| SaslHandshakeRequest::default(), |it| it.error_code);
    walk.refuses(&[Stranger], late, |_| SaslAuthenticateRequest::default(), |it| it.error_code);
    for (key, _) in served() {
        assert!(walk.covered.contains(&(key as i16)), "{key:?} is served: give it a case here");
    }
    let topics = walk.server.broker.topics().list();
    assert_eq!((topics.len(), topics[0].partition_count()), (1, 1));
    assert_eq!(topics[0].high_water_mark(0).unwrap(), Offset(0));
}

#[test]
fn a_writer_cannot_add_records_to_another_users_transaction() {
    let server = secured(Options::default());
    let grant = Grant { allow: vec![Right::Write], topics: Some("t".into()), ..Grant::default() };
    let [mut ann, mut bob] =
        ["ann", "bob"].map(|name| signed_in(&server, name, &user(&server, name, grant.clone())));
    let id = |name: &'static str| Some(TransactionalId(name.into()));
    let init =
        make!(InitProducerIdRequest, transactional_id = id("x"), transaction_timeout_ms = 600_000);
    let granted = ann.call(4, &init);
    let topic = add_partitions_to_txn_request::AddPartitionsToTxnTopic::default();
    let add = AddPartitionsToTxnRequest::default()
        .with_v3_and_below_transactional_id(transaction())
        .with_v3_and_below_producer_id(granted.producer_id)
        .with_v3_and_below_producer_epoch(granted.producer_epoch)
        .with_v3_and_below_topics(vec![topic.with_name(name("t")).with_partitions(vec![0])]);
    ann.call(3, &add);
    let write = |client: &mut Client, id| {
        let mut builder = builder(b"v");
        builder.producer(granted.producer_id.0, granted.producer_epoch, 0, true);
        let request = produce("t", builder.finish(Compression::None)).with_transactional_id(id);
        stored(&client.call(11, &request))
    };
    assert_eq!(write(&mut bob, id("x")).0, TRANSACTION.code());
    for other in [id("free"), None] {
        assert_eq!(write(&mut bob, other).0, ResponseError::InvalidProducerIdMapping.code());
    }
    assert_eq!(write(&mut ann, id("x")), (0, 0));
}
