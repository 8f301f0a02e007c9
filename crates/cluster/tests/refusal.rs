//! A leader puts nothing in its log that a node could not apply.

use std::sync::Arc;
use std::time::Duration;

use lowwater_cluster::{Cluster, Limits, NodeOptions};
use lowwater_disk::SimDisk;
use lowwater_partition::TopicId;
use lowwater_peer::Trust;
use lowwater_state::{Command, ShardId};
use lowwater_store::{Environment, Options, Proposal, StoreError};

#[tokio::test]
async fn a_command_that_no_node_could_apply_is_refused_and_the_next_is_taken() {
    let environment = Environment { disk: Arc::new(SimDisk::new()), ..Environment::real() };
    let store = Options {
        checkpoint_bytes: 1 << 20,
        checkpoint_interval: Duration::from_secs(60),
        memory_bytes: 1 << 20,
        archive_cap_bytes: None,
    };
    let mut options = NodeOptions::new(1, Vec::new(), "nowhere:1".into(), Trust::new("secret"));
    options.founders.insert(1, options.address.clone());
    let (dir, limits) = ("/data".as_ref(), Limits { journal_cap_bytes: 1 << 20 });
    let cluster = Cluster::open(environment, dir, store, limits, Default::default(), options);
    let cluster = cluster.await.unwrap();

    let configure = async |name: &str| {
        let (topic, partitions, config) = (TopicId(1), vec![0], Arc::default());
        let command = Command::Configure { topic, name: name.into(), partitions, config };
        let proposer = cluster.coordinate().await?.proposer();
        proposer.submit(vec![Proposal::new(ShardId(1), command)]).await?.await
    };
    assert!(matches!(configure("../elsewhere").await, Err(StoreError::Unsupported(_))));
    assert!(configure("t").await.unwrap()[0].is_ok());
    cluster.close().await.unwrap();
}
