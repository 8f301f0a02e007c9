//! The clients at work on a cluster, each request at a node of its choosing.

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::{LocalBoxFuture, try_join_all};
use lowwater_broker::{Error, Scope};
use tokio::time::{Instant, sleep, timeout};

use super::counter::Counter;
use super::lobby::Lobby;
use super::operator::Orders;
use crate::clients::{Client, Clients, is_excusable};
use crate::verdict::{Stop, Verdict};
use crate::{Broken, Node};

/// One step of a client. Plain appends go to any node, and all else to a coordinator.
pub(super) async fn visit(client: &mut Client, lobby: &Lobby, rng: &mut Rng) -> Verdict {
    let is_plain = client.can_append() && rng.u8(..3) == 0;
    let door = if is_plain { lobby.any(rng) } else { lobby.coordinator(rng) };
    let step = async |node: &Node| {
        node.catch_up(Scope::Topic(client.topic())).await?;
        if is_plain { client.append(node, rng).await } else { client.step(node, None, rng).await }
    };
    door.ok_or(Error::Overloaded)?.call(step).await
}

/// Takes steps until `end`, and says how many succeeded. Faults excuse the others.
async fn keep_at(
    end: Instant,
    longest_rest_ms: u64,
    mut rng: Rng,
    mut step: impl AsyncFnMut(&mut Rng) -> Verdict,
) -> Result<u64, Broken> {
    let mut successes = 0;
    while Instant::now() < end {
        sleep(Duration::from_millis(rng.u64(1..longest_rest_ms))).await;
        // A client that gives up leaves its request half way, which tests that too.
        let patience = Duration::from_millis([300, 1000, 5000][rng.usize(..3)]);
        match timeout(patience, step(&mut rng)).await {
            Ok(Ok(())) => successes += 1,
            Ok(Err(Stop::Refused(error))) if is_excusable(&error) => {}
            // A node that is asked to compact reads its own copy, which may be yet to be mended.
            Ok(Err(Stop::Refused(Error::Damaged(_)))) => {}
            Ok(Err(stop)) => return Err(stop.into()),
            Err(_) => {}
        }
    }
    Ok(successes)
}

/// Runs all clients side by side for a time, and says how many of their steps succeeded.
pub(super) async fn work(
    (clients, counter, orders): (&mut Clients, &Counter, &Orders),
    lobby: &Lobby,
    time: Duration,
    mut rng: Rng,
) -> Result<u64, Broken> {
    let (end, mut all) = (Instant::now() + time, Vec::<LocalBoxFuture<_>>::new());
    for client in clients.iter_mut() {
        let longest_rest_ms = 3000 / u64::from(client.steps());
        let step = async |rng: &mut Rng| visit(client, lobby, rng).await;
        all.push(Box::pin(keep_at(end, longest_rest_ms, rng.fork(), step)));
    }
    all.push(Box::pin(keep_at(end, 60, rng.fork(), async |it| counter.append(lobby, it).await)));
    all.push(Box::pin(keep_at(end, 60, rng.fork(), async |it| counter.commit(lobby, it).await)));
    all.push(Box::pin(keep_at(end, 60, rng.fork(), async |it| counter.read(lobby, it).await)));
    all.push(Box::pin(async {
        while Instant::now() < end {
            orders.pursue(lobby, &mut rng).await;
        }
        Ok(0)
    }));
    Ok(try_join_all(all).await?.into_iter().sum())
}
