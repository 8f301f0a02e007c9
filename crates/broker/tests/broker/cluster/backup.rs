//! Bases of a cluster, and the brokers that they restore to.

use std::collections::BTreeSet;

use lowwater_broker::*;
use lowwater_store::offline::Until;

use super::harness::*;
use crate::backup::Archive;
use crate::sim::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_base_of_five_nodes_has_all_that_was_acknowledged_and_no_half_transaction() {
    const PARTITIONS: u32 = 16;
    let nodes = Nodes::found(5, &[]).await;
    nodes.create("t", PARTITIONS, &[]).await;
    let transact = async |node: &Node, word: &str| {
        let mut request = node.begin(None).await?;
        for partition in 0..PARTITIONS {
            request.push("t", NewRecord { partition: Some(partition), ..record(word) })?;
        }
        node.transact(request).await
    };
    let write = async |writer: u32| {
        for number in 0.. {
            _ = transact(&nodes.coordinator().await, &format!("{writer}-{number}")).await;
        }
    };
    let back_up = async {
        let mut archives = Vec::new();
        for round in 0..4 {
            nodes
                .coordinated(async |it| transact(it, &format!("before-{round}")).await)
                .await
                .unwrap();
            archives.push(
                Archive::of(&nodes.coordinated(async |it| it.pin_base().await).await.unwrap())
                    .await,
            );
        }
        archives
    };
    let archives = tokio::select! { archives = back_up => archives, _ = write(1) => unreachable!(), _ = write(2) => unreachable!() };

    for (round, archive) in archives.iter().enumerate() {
        let (restored, mut seen) = (archive.restore(Until::End).await, BTreeSet::new());
        for partition in 0..PARTITIONS {
            seen.insert(BTreeSet::from_iter(
                restored.contents("t", partition).await.unwrap().into_values(),
            ));
        }
        assert_eq!(seen.len(), 1, "{seen:?}");
        assert!(seen.first().unwrap().contains(&format!("before-{round}")));
        restored.send("t", 0, "new").await.unwrap();
    }
    until("the pins are let go", || nodes.running.values().all(|it| it.files("pins").is_empty()))
        .await;
}
