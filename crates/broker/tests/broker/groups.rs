//! Committed offsets.

use lowwater_broker::Start;

use crate::sim::*;

async fn two_partitions() -> Node {
    let node = Node::start(&[("num.partitions", "2")]).await;
    node.send("t", 0, "a b c").await.unwrap();
    node.send("t", 1, "x").await.unwrap();
    node
}

#[tokio::test(start_paused = true)]
async fn a_commit_across_shards_is_all_or_none() {
    let node = two_partitions().await;
    node.commit_at("g", "t", &[1, 1]).await.unwrap();
    assert_eq!(code(node.commit_at("g", "t", &[2, 2]).await), "offset_out_of_range");
    assert_eq!(code(node.commit_at("g", "t", &[2, 1, 0]).await), "partition_not_found");
    let group = node.after_kill().await.groups().get("g").unwrap();
    assert_eq!(
        Vec::from_iter(group.offsets.iter().map(|it| (it.offset.0, it.lag))),
        [(1, 2), (1, 0)]
    );
}

#[tokio::test(start_paused = true)]
async fn a_group_is_reset_and_forgotten_by_topic_or_whole() {
    let node = two_partitions().await;
    node.send("u", 0, "a").await.unwrap();
    node.groups().reset("g", "t", Start::Latest).await.unwrap();
    node.groups().reset("g", "u", Start::Earliest).await.unwrap();
    assert_eq!(node.positions("g"), [3, 1, 0, 0]);
    node.groups().unsubscribe("g", "t").await.unwrap();
    assert_eq!(node.positions("g"), [0, 0]);
    assert_eq!(code(node.groups().unsubscribe("g", "t").await), "group_not_found");
    node.groups().delete("g").await.unwrap();
    assert_eq!(code(node.after_kill().await.groups().get("g")), "group_not_found");
}

#[tokio::test(start_paused = true)]
async fn the_size_of_the_offsets_follows_the_groups_not_their_commits() {
    let node = two_partitions().await;
    let mut sizes = Vec::new();
    for commits in [300, 3000] {
        for _ in 0..commits {
            node.commit_at("g", "t", &[1, 1]).await.unwrap();
        }
        node.checkpoint().await.unwrap();
        sizes.push(node.files("journal")["snapshot"]);
    }
    assert!(sizes[1] < sizes[0] + 16, "{sizes:?}");
}
