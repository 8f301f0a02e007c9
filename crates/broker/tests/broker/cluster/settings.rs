//! Nodes that are started with other defaults, or with no admin token.

use lowwater_broker::*;

use super::harness::*;
use crate::sim::*;

fn retention_ms(node: &Node) -> String {
    node.topics().get("t").unwrap().config().get("retention.ms").unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_other_defaults_or_no_admin_token_cannot_join() {
    let mut secured = settings(&[("retention.ms", "-1")]);
    secured.set_admin_token("admin-token");
    let mut nodes = Cluster::found_with(1, secured).await;
    let mut other = settings(&[("retention.ms", "5")]);
    other.set_admin_token("admin-token");
    for (settings, lack) in [
        (other, "--set retention.ms=5, where the cluster has --set retention.ms=-1"),
        (settings(&[("retention.ms", "-1")]), "no admin token, where the cluster has an"),
    ] {
        nodes.settings = settings;
        nodes.start(&[2]).await;
        let failure = failure_of(&nodes[2]).await;
        assert!(failure.contains(lack), "{failure}");
        _ = nodes.running.remove(&2).unwrap().close().await;
    }

    // A directory that was never let in is not bound to a number.
    let disk = nodes.disks.remove(&2).unwrap();
    nodes.disks.insert(3, disk);
    // It may leave a default out, as every node may.
    nodes.settings = Settings::default();
    nodes.settings.set_admin_token("admin-token");
    nodes.start(&[3]).await;
    assert_eq!(nodes.in_place().await, [16; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn defaults_change_only_when_every_node_has_the_new_ones() {
    let mut nodes = Cluster::found(3, &[("retention.ms", "-1")]).await;
    nodes.create("t", 1, &[]).await;
    nodes.settings = settings(&[("retention.ms", "1s"), ("max.message.bytes", "100")]);
    for id in [1, 2] {
        nodes.stop(id).await;
        nodes.start(&[id]).await;
        nodes.await_ready().await;
    }
    let differences = |node: &Node| {
        Vec::from_iter(node.nodes().list().into_iter().map(|it| it.differing_options.is_some()))
    };
    until("both are shown", || differences(&nodes[3]) == [true, true, false]).await;

    // So a node with the new ones coordinates.
    nodes.stop(3).await;
    nodes.coordinated(async |it| it.send("later", 0, &"x".repeat(200)).await).await.unwrap();
    nodes.create("later", 1, &[]).await;
    let coordinator = nodes.coordinator().await;
    assert_eq!(retention_ms(&coordinator), "-1");
    assert_eq!(
        coordinator.topics().get("later").unwrap().config(),
        coordinator.topics().get("t").unwrap().config()
    );

    nodes.start(&[3]).await;
    nodes.await_ready().await;
    let has_changed = |node: &Node| {
        node.topics().get("t").is_ok()
            && retention_ms(node) == "1000"
            && differences(node) == [false; 3]
    };
    until("all have changed", || nodes.running.values().all(has_changed)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_that_leave_every_option_out_keep_the_defaults_and_sign_in() {
    let mut secured = settings(&[("retention.ms", "-1")]);
    secured.set_admin_token("admin-token");
    let mut nodes = Cluster::found_with(3, secured).await;
    nodes.create("t", 1, &[]).await;
    let restart = async |nodes: &mut Cluster, id| {
        nodes.stop(id).await;
        nodes.start(&[id]).await;
        assert_eq!(code(anonymous(&nodes[id]).topics().get("t")), "unauthenticated");
        nodes.await_ready().await;
    };
    nodes.settings = Settings::default();
    for id in [1, 2, 3] {
        restart(&mut nodes, id).await;
    }
    nodes.create("later", 1, &[]).await;
    let coordinator = nodes.coordinator().await;
    assert_eq!(coordinator.topics().get("later").unwrap().config().retention_age, None);
    let stricter = changes(&[("min.insync.replicas", "3")]);
    let refused = nodes
        .coordinated(async |it| it.topics().apply("t", Change::alter(None, &stricter)).await)
        .await;
    assert_eq!(code(refused), "invalid_setting");

    nodes.settings.disable_sign_in();
    for id in [1, 2] {
        restart(&mut nodes, id).await;
    }
    nodes.stop(3).await;
    nodes.start(&[3]).await;
    until("sign-in is off", || nodes.running.values().all(|it| !it.access().requires_sign_in()))
        .await;
}
