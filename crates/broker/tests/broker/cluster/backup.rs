//! Bases of a cluster, and the brokers that they restore to.

use std::collections::BTreeSet;

use lowwater_broker::*;
use lowwater_disk::Disk;
use lowwater_store::Until;

use super::harness::*;
use crate::backup::Archive;
use crate::sim::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_base_of_five_nodes_has_all_that_was_acknowledged_and_no_half_transaction() {
    const PARTITIONS: u32 = 16;
    let nodes = Cluster::found(5, &[]).await;
    nodes.create("t", PARTITIONS, &[]).await;
    let transact = async |node: &Node, word: &str| {
        let mut request = node.transactions().begin(None).await?;
        for partition in 0..PARTITIONS {
            request.push("t", NewRecord { partition: Some(partition), ..record(word) })?;
        }
        node.transactions().transact(request).await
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
                Archive::of(
                    &nodes.coordinated(async |it| it.backups().pin_base().await).await.unwrap(),
                )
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

#[tokio::test(flavor = "multi_thread")]
async fn a_base_gives_out_no_damaged_byte_and_has_the_segment_replaced() {
    let mut nodes = Cluster::found(3, &[]).await;
    nodes.create("t", 2, &[]).await;
    for (partition, letter) in (0..2).cycle().zip('a'..='z') {
        nodes.send("t", partition, &letter.to_string().repeat(3000)).await;
    }
    let expected = [nodes.words("t", 0).await, nodes.words("t", 1).await];
    let log = |partition: u32| format!("topics/t-{partition}/{:020}.log", 0);
    for id in 1..=3 {
        nodes.stop(id).await;
        nodes.start(&[id]).await;
        nodes.await_ready().await;
    }

    let (lender, base) = nodes
        .coordinated(async |it| Ok((it.disk.clone(), it.backups().pin_base().await?)))
        .await
        .unwrap();
    lender.flip_bit(format!("{DATA}/{}", log(0)), 20_000);
    base.read(&log(0), 1..5000).await.unwrap();
    let refusal = base.read(&log(0), 19_999..20_001).await.unwrap_err();
    assert!(refusal.to_string().contains("a segment is damaged"), "{refusal}");
    let mended = || nodes[1].nodes().list().iter().map(|it| it.mended_partitions).sum::<u64>();
    until("it is replaced", || mended() == 1).await;
    base.read(&log(0), 19_999..20_001).await.unwrap_err();

    lender.remove_file(format!("{DATA}/{}", log(1)).as_ref()).unwrap();
    let base = eventually(async || nodes.coordinator().await.backups().pin_base().await).await;
    let restored = Archive::of(&base).await.restore(Until::End).await;
    assert_eq!([restored.words("t", 0).await, restored.words("t", 1).await], expected);
}
