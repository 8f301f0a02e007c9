//! The defaults for topics, and whether clients must sign in, are stored with the data.

use lowwater_access::Grant;
use lowwater_broker::*;
use lowwater_disk::SimDisk;

use crate::sim::*;

/// Stops a broker, and starts another on its disk some days later.
async fn restart(node: Node, settings: Settings, days: u32) -> Result<Node, OpenError> {
    node.close().await.unwrap();
    Node::open(node.disk.clone(), settings, node.now() + days * 24 * HOUR, 1 + u64::from(days))
        .await
}

fn with_token() -> Settings {
    let mut settings = Settings::default();
    settings.set_admin_token("the admin's token");
    settings
}

#[tokio::test(start_paused = true)]
async fn a_default_that_a_start_leaves_out_stays_until_it_is_reset() {
    let node = Node::start(&[("retention.ms", "-1"), ("segment.ms", "1d")]).await;
    node.send("t", 0, "kept").await.unwrap();
    let node =
        restart(node.after_power_cut(1).await, settings(&[("segment.ms", "2d")]), 8).await.unwrap();
    node.retention().run("t").await.unwrap();
    assert_eq!(node.words("t", 0).await, "kept");
    let config = node.create("later", 1, &[]).await.config().clone();
    assert_eq!((config.retention_age, config.segment_age), (None, Some(48 * HOUR)));

    let mut reset = Settings::default();
    reset.reset("retention.ms").unwrap();
    let node = restart(node, reset, 1).await.unwrap();
    node.retention().run("t").await.unwrap();
    assert_eq!(node.words("t", 0).await, "");
    assert!(Settings::default().reset("max.groups").is_err());
}

#[tokio::test(start_paused = true)]
async fn defaults_that_fail_a_start_are_not_stored() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[("max.compaction.lag.ms", "1h")]).await;
    let disk = node.disk.clone();
    let refused = restart(node, settings(&[("min.compaction.lag.ms", "2h")]), 0).await;
    assert!(matches!(refused, Err(OpenError::TopicSettings { .. })));
    let node = Node::open(disk, Settings::default(), START, 5).await.unwrap();
    assert!(node.topics().get("t").unwrap().config().min_compaction_lag.is_zero());
}

#[tokio::test(start_paused = true)]
async fn data_that_has_needed_sign_in_needs_it_until_that_is_turned_off() {
    let node = Node::open(SimDisk::new(), with_token(), START, 0).await.unwrap();
    node.send("t", 0, "secret").await.unwrap();
    let node = restart(node.after_power_cut(1).await, Settings::default(), 1).await.unwrap();
    assert_eq!(code(anonymous(&node).topics().get("t")), "unauthenticated");
    assert_eq!(code(node.sign_in("")), "unauthenticated");
    let token = node.access().create_user("ann", vec![Grant::everything()]).await.unwrap();
    node.sign_in(token.reveal()).unwrap().topics().get("t").unwrap();

    let mut open = Settings::default();
    open.disable_sign_in();
    let node = restart(node, open, 2).await.unwrap();
    anonymous(&node).topics().get("t").unwrap();
    let node = restart(node, Settings::default(), 3).await.unwrap();
    anonymous(&node).topics().get("t").unwrap();
    let node = restart(node, with_token(), 4).await.unwrap();
    assert!(node.access().requires_sign_in() && node.sign_in(token.reveal()).is_ok());
}
