//! Keyed requests, producers' transactions and a table. Round `n` of the first two writes `n` to two
//! partitions and commits it as an offset, so all three must agree after any cut.

use std::cell::RefCell;
use std::time::Duration;

use lowwater_broker::*;
use lowwater_record::Marker;
use lowwater_retention::Overrides;
use lowwater_state::RequestKey;
use tokio::time::sleep;

use super::promises::ensure;
use crate::sim::*;

const ROUNDS: u64 = 5;

/// How many rounds were acknowledged.
#[derive(Debug, Default, PartialEq)]
pub struct Progress {
    requests: Option<u64>,
    transactions: Option<u64>,
    table: Option<u64>,
}

async fn request(node: &Node, round: u64) -> Result<Vec<Placed>, Error> {
    let mut request =
        node.transactions().begin(Some(RequestKey { id: round.into(), fingerprint: 0 })).await?;
    for partition in 0..2 {
        request.push(
            "keyed",
            NewRecord { partition: Some(partition), ..record(&round.to_string()) },
        )?;
    }
    request.expect(Expectation { topic: "keyed".into(), partition: 0, high: Offset(round) });
    request.commit("keyed", commit("keyed", 1, round));
    node.transactions().transact(request).await
}

pub async fn send_requests(node: &Node, progress: &RefCell<Progress>) -> Result<(), Error> {
    node.topics().apply("keyed", Change::ensure(Some(2), &Overrides::new())).await?;
    for round in 0..ROUNDS {
        progress.borrow_mut().requests = Some(round);
        request(node, round).await?;
        sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}

pub async fn hold_transactions(node: &Node, progress: &RefCell<Progress>) -> Result<(), Error> {
    node.topics().apply("held", Change::ensure(Some(2), &Overrides::new())).await?;
    let mut producer = Producer::init(node, "held").await?;
    for round in 0..ROUNDS {
        progress.borrow_mut().transactions = Some(round);
        producer.send(node, "held", 0, "aborted").await?;
        producer.end(node, Marker::Abort).await?;
        for partition in 0..2 {
            producer.send(node, "held", partition, &round.to_string()).await?;
            sleep(Duration::from_millis(25)).await;
        }
        producer.commit_offset(node, "held", commit("held", 1, round)).await?;
        producer.end(node, Marker::Commit).await?;
    }
    Ok(())
}

/// Each round replaces the key `n - 1` with `n`, and compacts, which takes a snapshot of the index.
pub async fn move_a_key(node: &Node, progress: &RefCell<Progress>) -> Result<(), Error> {
    node.topics()
        .apply(
            "table",
            Change::ensure(Some(1), &overrides(&[TABLE, &[("delete.retention.ms", "0")]].concat())),
        )
        .await?;
    node.send("table", 0, "0=v").await?;
    for round in 0..3 {
        progress.borrow_mut().table = Some(round);
        node.send("table", 0, &format!("{round}=- {}=v", round + 1)).await?;
        node.retention().run("table").await?;
    }
    Ok(())
}

/// Checks that a topic holds whole rounds: those acknowledged, and perhaps the next.
async fn check_rounds(node: &Node, topic: &str, acknowledged: u64) -> Result<(), String> {
    let rounds = node.positions(topic).first().map_or(0, |last| last + 1);
    ensure((acknowledged..=acknowledged + 1).contains(&rounds), || {
        format!("{topic} has {rounds} rounds")
    })?;
    for partition in 0..2 {
        let found = node.contents(topic, partition).await.map_err(|error| error.to_string())?;
        let is_whole = found.values().cloned().eq((0..rounds).map(|round| round.to_string()));
        ensure(is_whole, || format!("{topic}/{partition} holds {found:?} after {rounds} rounds"))?;
    }
    Ok(())
}

impl Progress {
    pub async fn check(&self, node: &Node) -> Result<(), String> {
        if let Some(acknowledged) = self.requests {
            check_rounds(node, "keyed", acknowledged).await?;
            for round in 0..=acknowledged {
                let placed = request(node, round).await.map_err(|error| error.to_string())?;
                ensure(placed.iter().all(|it| it.offset.0 == round), || {
                    format!("a retry got {placed:?}")
                })?;
            }
            check_rounds(node, "keyed", acknowledged + 1).await?;
        }
        if let Some(round) = self.table {
            let keys = node
                .tables()
                .keys("table", b"", None, 9)
                .await
                .map_err(|error| error.to_string())?
                .keys;
            let is_one_key =
                [round, round + 1].iter().any(|key| keys == [key.to_string().as_bytes()]);
            ensure(is_one_key, || format!("the table has the keys {keys:?} in round {round}"))?;
        }
        if let Some(acknowledged) = self.transactions {
            check_rounds(node, "held", acknowledged).await?;
            Producer::init(node, "held").await.map_err(|error| error.to_string())?;
            check_rounds(node, "held", acknowledged).await?;
            let topic = node.topics().get("held").map_err(|error| error.to_string())?;
            let producers = (0..2)
                .flat_map(|partition| node.transactions().producers(&topic, partition).unwrap());
            ensure(producers.into_iter().all(|it| it.transaction_start.is_none()), || {
                "a transaction hangs".into()
            })?;
        }
        Ok(())
    }
}
