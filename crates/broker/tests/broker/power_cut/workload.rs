//! Clients that work side by side until one of their requests fails.

use std::cell::RefCell;
use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::{Change, Error};

use super::exactly_once;
use super::promises::{Life, Promises};
use crate::sim::Node;

pub const PARTITIONS: u32 = 3;
const ROUNDS: u32 = 24;

struct Client<'a> {
    node: &'a Node,
    promises: &'a RefCell<Promises>,
    rng: Rng,
}

impl Client<'_> {
    async fn pause(&mut self) {
        tokio::time::sleep(Duration::from_millis(self.rng.u64(..30))).await;
    }

    async fn produce(&mut self, topic: &'static str, partitions: u32) -> Result<(), Error> {
        for _ in 0..ROUNDS {
            let count = self.rng.usize(1..4);
            let mut word = || format!("{}{}", self.rng.u64(..), ".".repeat(self.rng.usize(..200)));
            let words: Vec<String> = (0..count).map(|_| word()).collect();
            let partition = self.rng.u32(..partitions);
            self.promises.borrow_mut().sent.extend(words.iter().cloned());
            let offsets = self.node.send(topic, partition, &words.join(" ")).await?;
            let stored = offsets.into_iter().map(|offset| (topic, partition, offset)).zip(words);
            self.promises.borrow_mut().stored.extend(stored);
            self.pause().await;
        }
        Ok(())
    }

    /// Commits the end of every partition, in one request that spans shards.
    async fn commit(&mut self, topic: &'static str) -> Result<(), Error> {
        for _ in 0..ROUNDS / 2 {
            let ends: Vec<u64> =
                self.node.topics().get(topic)?.describe().iter().map(|it| it.high.0).collect();
            self.promises.borrow_mut().commits.entry(topic).or_default().asked = ends.clone();
            self.node.commit_at(topic, topic, &ends).await?;
            self.promises.borrow_mut().commits.entry(topic).or_default().acknowledged = ends;
            self.pause().await;
            self.pause().await;
        }
        Ok(())
    }

    /// Makes, fills, grows and deletes one topic, over and over.
    async fn churn(&mut self) -> Result<(), Error> {
        for life in 0..3 {
            let node = self.node;
            let step = async |next: Life, request: &mut (dyn Future<Output = Result<(), Error>> + Unpin)| {
                self.promises.borrow_mut().churn.asked = next.clone();
                request.await?;
                self.promises.borrow_mut().churn.acknowledged = next;
                Ok::<(), Error>(())
            };
            let (word, none) = (format!("life{life}"), Default::default());
            let living = |partitions, words: &str| Life::Living { partitions, words: words.into() };
            let create = async {
                node.topics().apply("churn", Change::ensure(Some(1), &none)).await.map(drop)
            };
            step(living(1, ""), &mut Box::pin(create)).await?;
            step(
                living(1, &word),
                &mut Box::pin(async { node.send("churn", 0, &word).await.map(drop) }),
            )
            .await?;
            let grow = async {
                node.topics()
                    .apply("churn", Change::alter(Some(2), &Default::default()))
                    .await
                    .map(drop)
            };
            step(living(2, &word), &mut Box::pin(grow)).await?;
            tokio::time::sleep(Duration::from_millis(100)).await;
            step(Life::Absent, &mut Box::pin(node.topics().delete("churn", None))).await?;
        }
        Ok(())
    }
}

pub async fn run(node: &Node, seed: u64) -> Promises {
    let promises = RefCell::new(Promises::default());
    let progress = RefCell::default();
    let mut rng = Rng::with_seed(seed);
    let mut client = || Client { node, promises: &promises, rng: rng.fork() };
    let work = async {
        for (topic, partitions) in [("fsync", PARTITIONS), ("interval", 1), ("os", 2)] {
            node.topics()
                .apply(
                    topic,
                    Change::ensure(
                        Some(partitions),
                        &crate::sim::overrides(&[("durability", topic)]),
                    ),
                )
                .await?;
            promises.borrow_mut().topics.insert(topic, partitions);
        }
        let [a, b, c, d, e, f, g] = &mut [(); 7].map(|()| client());
        tokio::try_join!(
                          biased;
                          a.produce("fsync", PARTITIONS),
                          b.produce("fsync", PARTITIONS),
                          c.produce("interval", 1),
                          d.produce("os", 2),
                          e.commit("fsync"),
                          f.commit("os"),
                          g.churn(),
        exactly_once::move_a_key(node, &progress),
               exactly_once::send_requests(node, &progress),
               exactly_once::hold_transactions(node, &progress),
                      )?;
        node.close().await?;
        promises.borrow_mut().was_closed = true;
        Ok::<(), Error>(())
    };
    if let Err(error) = work.await {
        assert!(node.disk.has_lost_power(), "a request failed with the power on: {error}");
    }
    Promises { exactly_once: progress.into_inner(), ..promises.into_inner() }
}
