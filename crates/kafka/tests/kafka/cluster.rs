//! Three nodes in one process, on loopback.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use kafka_protocol::ResponseError as Kafka;
use kafka_protocol::messages::*;
use lowwater_access::Grant;
use lowwater_broker::{Broker, Settings};
use lowwater_cluster::{Endpoint, NodeOptions};
use lowwater_peer::Trust;
use lowwater_record::Compression;
use lowwater_store::Environment;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use crate::server::{Client, PATIENCE, batch, builder, name, produce, stored, values};
use crate::sign_in::{ADMIN_TOKEN, sign_in};

struct Cluster {
    /// By id.
    nodes: BTreeMap<i32, (Broker, SocketAddr)>,
    /// The ports of the nodes that were not started.
    _silent: Vec<(u32, TcpListener)>,
    runtime: Runtime,
    _directory: TempDir,
}

/// Leaders move while a cluster settles, so whatever depends on them is tried until it holds.
#[track_caller]
fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "the cluster never got there");
        std::thread::sleep(Duration::from_millis(20));
    }
}

impl Cluster {
    fn start() -> Self {
        let cluster = Self::open(3);
        eventually(|| cluster.nodes.values().all(|(broker, _)| broker.is_ready()).then_some(()));
        cluster
    }

    /// Starts `count` of the three.
    fn open(count: usize) -> Self {
        let (runtime, directory) = (Runtime::new().unwrap(), TempDir::new().unwrap());
        let bind = || runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let mut peers = Vec::from([1, 2, 3].map(|id| (id, bind())));
        let founders: BTreeMap<u32, _> =
            peers.iter().map(|(id, it)| (*id, it.local_addr().unwrap().to_string())).collect();
        let _silent = peers.split_off(count);
        let nodes = peers.into_iter().map(|(id, peer)| {
            let (kafka, trust) = (bind(), Trust::new("the-secret-of-this-cluster"));
            let address = kafka.local_addr().unwrap();
            let mut node = NodeOptions::new(id, vec![peer], founders[&id].clone(), trust);
            node.founders = founders.clone();
            node.endpoints.kafka =
                Some(Endpoint { host: "127.0.0.1".into(), port: address.port() });
            let (mut settings, path) = (Settings::default(), directory.path().join(id.to_string()));
            settings.set_admin_token(ADMIN_TOKEN);
            let opened = Broker::open_node(Environment::real(), &path, settings, node);
            let (broker, never) = (runtime.block_on(opened).unwrap(), std::future::pending());
            runtime.spawn(lowwater_kafka::serve(
                broker.clone(),
                vec![kafka],
                Default::default(),
                never,
            ));
            (id as i32, (broker, address))
        });
        Self { nodes: nodes.collect(), _silent, runtime, _directory: directory }
    }

    fn as_user(&self, node: i32, user: &str, token: &str) -> Client {
        eventually(|| {
            let mut client = Client::connect(self.nodes[&node].1);
            sign_in(&mut client, "SCRAM-SHA-256", Some(2), user, token).ok().map(|()| client)
        })
    }

    fn at(&self, node: i32) -> Client {
        self.as_user(node, "admin", ADMIN_TOKEN)
    }

    /// The coordinator, its handle, and another node.
    fn roles(&self) -> (i32, Broker, i32) {
        eventually(|| {
            let mut nodes = self.nodes.iter();
            let (id, broker) = nodes.find_map(|(id, (it, _))| Some((*id, it.coordinating()?)))?;
            Some((id, broker, *self.nodes.keys().find(|other| **other != id)?))
        })
    }

    fn stop(&mut self, node: i32) {
        self.runtime.block_on(self.nodes.remove(&node).unwrap().0.close()).unwrap();
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.nodes.values().for_each(|(broker, _)| _ = self.runtime.block_on(broker.close()));
    }
}

fn metadata(client: &mut Client, topic: &str) -> MetadataResponse {
    let topic = metadata_request::MetadataRequestTopic::default().with_name(Some(name(topic)));
    let request = MetadataRequest::default().with_allow_auto_topic_creation(false);
    client.call(12, &request.with_topics(Some(vec![topic])))
}

fn create(client: &mut Client, topic: &str) -> create_topics_response::CreatableTopicResult {
    let topic = create_topics_request::CreatableTopic::default()
        .with_name(name(topic))
        .with_num_partitions(1)
        .with_replication_factor(-1);
    let request = CreateTopicsRequest::default().with_topics(vec![topic]);
    eventually(|| {
        let result = client.call(7, &request).topics.remove(0);
        (result.error_code != Kafka::NotController.code()).then_some(result)
    })
}

fn fetch(offset: i64) -> FetchRequest {
    let partition = fetch_request::FetchPartition::default()
        .with_fetch_offset(offset)
        .with_partition_max_bytes(1 << 20);
    let topic = fetch_request::FetchTopic::default().with_topic(name("t"));
    FetchRequest::default().with_topics(vec![topic.with_partitions(vec![partition])])
}

fn leader(client: &mut Client) -> Option<(i32, i32)> {
    let partition = metadata(client, "t").topics.remove(0).partitions.pop()?;
    (partition.error_code == 0).then_some((partition.leader_id.0, partition.leader_epoch))
}

#[test]
fn clients_are_sent_to_the_leader_and_a_lone_node_claims_nothing() {
    let mut cluster = Cluster::start();
    let mut client = cluster.at(cluster.roles().2);
    let unknown = metadata(&mut client, "t").topics[0].error_code;
    assert_eq!(unknown, Kafka::UnknownTopicOrPartition.code());
    let created = create(&mut client, "t");
    assert_eq!((created.error_code, created.replication_factor), (0, 3));

    let described =
        eventually(|| Some(metadata(&mut client, "t")).filter(|it| it.brokers.len() == 3));
    let ports = described.brokers.iter().map(|it| (it.node_id.0, it.port as u16));
    assert!(ports.eq(cluster.nodes.iter().map(|(id, (_, address))| (*id, address.port()))));
    assert_eq!(described.cluster_id.as_deref(), cluster.nodes[&1].0.nodes().cluster_id(""));
    let replicas = &described.topics[0].partitions[0].replica_nodes;
    assert_eq!(BTreeSet::from_iter(replicas.iter().map(|id| id.0)), [1, 2, 3].into());

    // A follower refuses, and says who leads.
    let (first, epoch) = eventually(|| {
        let (leader, epoch) = leader(&mut client)?;
        let mut follower = cluster.at(leader % 3 + 1);
        let refused = follower.call(11, &produce("t", "no batch"));
        let hint = &refused.responses[0].partition_responses[0].current_leader;
        let codes = [stored(&refused).0, follower.fetch(12, &fetch(0)).error_code];
        (codes == [Kafka::NotLeaderOrFollower.code(); 2] && hint.leader_id == leader)
            .then_some((leader, epoch))
    });
    let mut at_leader = || Some(cluster.at(leader(&mut client)?.0));
    eventually(|| (at_leader()?.produce("t", batch(b"kept")).0 == 0).then_some(()));

    // A gap is first taken for a batch that has overtaken a retry. If leaders move, try anew.
    let mut producers = 1..;
    eventually(|| {
        let (mut client, producer) = (at_leader()?, producers.next()?);
        let codes = [0, 2, 2].map(|sequence| {
            let mut builder = builder(b"numbered");
            builder.producer(producer, 0, sequence, false);
            client.produce("t", builder.finish(Compression::None)).0
        });
        let wanted = [0, Kafka::NotLeaderOrFollower.code(), Kafka::OutOfOrderSequenceNumber.code()];
        (codes == wanted).then_some(())
    });

    cluster.stop(first);
    let survivor = first % 3 + 1;
    let mut client = cluster.at(survivor);
    eventually(|| {
        let (next, _) = leader(&mut client).filter(|it| it.0 != first && it.1 > epoch)?;
        let mut client = cluster.at(next);
        let is_bounded = client.fetch(12, &fetch(99)).error_code == Kafka::OffsetOutOfRange.code();
        let fetched =
            Some(client.fetch(12, &fetch(0))).filter(|it| is_bounded && it.error_code == 0)?;
        assert_eq!(values(&fetched)[0], b"kept");
        Some(())
    });

    cluster.stop(survivor % 3 + 1);
    let unsure = metadata(&mut client, "other").topics[0].error_code;
    assert_eq!(unsure, Kafka::LeaderNotAvailable.code());
    assert_eq!(client.produce("other", batch(b"lost")).0, Kafka::NotLeaderOrFollower.code());
}

#[test]
fn a_node_that_has_heard_from_no_other_waits_before_it_leaves_them_out() {
    let cluster = Cluster::open(1);
    let (mut client, began) = (cluster.at(1), Instant::now());
    assert_eq!(client.call(12, &MetadataRequest::default()).brokers.len(), 1);
    assert!(began.elapsed() >= Duration::from_secs(2));
}

/// Asserts that every version of a call gives NOT_COORDINATOR in the place where clients look.
macro_rules! refuses {
    ($cluster:expr, $clients:expr, $kind:ty, |$version:pat_param| $request:expr, |$reply:ident| $code:expr) => {
        for version in $clients[0].versions::<$kind>() {
            let $version = version;
            eventually(|| {
                let $reply =
                    $clients[$cluster.roles().2 as usize - 1].call::<$kind>(version, &$request);
                ($code == Kafka::NotCoordinator.code()).then_some(())
            });
        }
    };
}

#[test]
fn one_node_coordinates_and_the_others_pass_changes_on_as_the_same_user() {
    let mut cluster = Cluster::start();
    let (_, broker, other) = cluster.roles();
    let reader = Grant { topics: Some("mine".into()), ..Grant::everything() };
    let token = cluster.runtime.block_on(broker.access().create_user("ann", vec![reader])).unwrap();
    let mut ann = cluster.as_user(other, "ann", token.reveal());
    assert_eq!(create(&mut ann, "t").error_code, Kafka::TopicAuthorizationFailed.code());
    assert_eq!(create(&mut ann, "mine").error_code, 0);
    let account = broker.sign_in(token.reveal()).unwrap().user().account_id();
    assert!(
        broker
            .acting_as(&broker.access().act_as("ann", account).unwrap())
            .access()
            .act_as("admin", 0)
            .is_err()
    );
    assert!(broker.access().act_as("ann", account ^ 1).is_err());

    let (mut clients, group) = ([1, 2, 3].map(|node| cluster.at(node)), GroupId("g".into()));
    eventually(|| {
        let (coordinator, _, other) = cluster.roles();
        let found = clients[other as usize - 1]
            .call(3, &FindCoordinatorRequest::default().with_key("g".into()));
        (found.port as u16 == cluster.nodes[&coordinator].1.port()).then_some(())
    });
    let partition = offset_commit_request::OffsetCommitRequestPartition::default();
    let topic = offset_commit_request::OffsetCommitRequestTopic::default()
        .with_name(name("mine"))
        .with_partitions(vec![partition.with_committed_offset(7)]);
    let commit =
        OffsetCommitRequest::default().with_group_id(group.clone()).with_topics(vec![topic]);
    let committed = |version| {
        let (request, group) = (OffsetFetchRequest::default(), group.clone());
        if version >= 8 {
            let wanted = offset_fetch_request::OffsetFetchRequestGroup::default().with_topics(None);
            return request.with_groups(vec![wanted.with_group_id(group)]);
        }
        let topic =
            offset_fetch_request::OffsetFetchRequestTopic::default().with_name(name("mine"));
        request.with_group_id(group).with_topics(Some(vec![topic.with_partition_indexes(vec![0])]))
    };
    let init = InitProducerIdRequest::default().with_transaction_timeout_ms(1000);
    let named = init.clone().with_transactional_id(Some(TransactionalId("x".into())));

    refuses!(cluster, clients, JoinGroupRequest, |_| Default::default(), |it| it.error_code);
    refuses!(cluster, clients, SyncGroupRequest, |_| Default::default(), |it| it.error_code);
    refuses!(cluster, clients, HeartbeatRequest, |_| Default::default(), |it| it.error_code);
    refuses!(cluster, clients, LeaveGroupRequest, |_| Default::default(), |it| it.error_code);
    refuses!(cluster, clients, EndTxnRequest, |_| Default::default(), |it| it.error_code);
    refuses!(cluster, clients, InitProducerIdRequest, |_| named, |it| it.error_code);
    refuses!(cluster, clients, OffsetCommitRequest, |_| commit, |it| it.topics[0].partitions[0]
        .error_code);
    for client in &mut clients {
        assert_eq!(client.call(4, &init.clone().with_transactional_id(None)).error_code, 0);
    }

    eventually(|| {
        let there = &mut clients[cluster.roles().0 as usize - 1];
        let is_served = there.call(4, &named).error_code == 0
            && there.call(8, &commit).topics[0].partitions[0].error_code == 0;
        is_served.then_some(())
    });
    let offset_at = |node, version| {
        let mut client = cluster.at(node);
        client.send(version, &committed(version));
        let reply = client.has_reply().then(|| client.receive::<OffsetFetchResponse>(version))?;
        Some(match reply.groups.first() {
            Some(group) => group.topics[0].partitions[0].committed_offset,
            None => reply.topics[0].partitions[0].committed_offset,
        })
    };
    for (node, version) in [(1, 1), (2, 7), (3, 9)] {
        assert_eq!(eventually(|| offset_at(node, version)), 7);
    }
    eventually(|| {
        let lists = clients.each_mut().map(|it| it.call(4, &ListGroupsRequest::default()));
        let count: usize = lists.iter().map(|it| it.groups.len()).sum();
        (count == 1 && lists.iter().all(|it| it.error_code == 0)).then_some(())
    });

    [1, 2].into_iter().for_each(|node| cluster.stop(node));
    clients[2].send(9, &committed(9));
    assert!(!clients[2].has_reply());
}
