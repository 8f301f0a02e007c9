//! Nodes in one process, each on a simulated disk, that reach each other over loopback.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lowwater_broker::*;
use lowwater_cluster::{NodeId, NodeOptions, NodeStatus, Role};
use lowwater_disk::SimDisk;
use lowwater_peer::Trust;
use lowwater_state::RequestKey;
use lowwater_store::{Clock, Environment};
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep, timeout};

use crate::sim::*;

/// Only ends a test that would otherwise never end.
const GIVE_UP_AFTER: Duration = Duration::from_secs(120);

/// Tries until it succeeds.
pub async fn eventually<T, E: std::fmt::Debug>(
    mut attempt: impl AsyncFnMut() -> Result<T, E>,
) -> T {
    let began = Instant::now();
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => assert!(began.elapsed() < GIVE_UP_AFTER, "it still fails with {error:?}"),
        }
        sleep(Duration::from_millis(20)).await;
    }
}

pub async fn until(what: &str, mut is_so: impl FnMut() -> bool) {
    eventually(async || is_so().then_some(()).ok_or(what)).await;
}

/// Why a node stops itself, which it must.
pub async fn failure_of(node: &Node) -> String {
    timeout(GIVE_UP_AFTER, node.failed()).await.expect("it goes on running").to_string()
}

pub fn on(disk: &SimDisk) -> Environment {
    Environment { disk: Arc::new(disk.clone()), ..Environment::real() }
}

/// The machine's clock, and an error in milliseconds.
#[derive(Default)]
struct WrongClock(AtomicI64);

impl Clock for WrongClock {
    fn now(&self) -> Timestamp {
        let true_time = Timestamp(0) + std::time::UNIX_EPOCH.elapsed().unwrap();
        Timestamp(true_time.0 + self.0.load(Relaxed))
    }
}

pub struct Cluster {
    pub settings: Settings,
    addresses: BTreeMap<NodeId, String>,
    pub disks: BTreeMap<NodeId, SimDisk>,
    pub running: BTreeMap<NodeId, Node>,
    founders: NodeId,
    clocks: BTreeMap<NodeId, Arc<WrongClock>>,
}

impl std::ops::Index<NodeId> for Cluster {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.running[&id]
    }
}

impl Cluster {
    pub async fn found(count: NodeId, pairs: Pairs<'_>) -> Self {
        Self::found_with(count, settings(pairs)).await
    }

    pub async fn found_with(count: NodeId, settings: Settings) -> Self {
        Self::found_on((1..=count).map(|id| (id, SimDisk::new())).collect(), settings).await
    }

    pub async fn found_on(disks: BTreeMap<NodeId, SimDisk>, settings: Settings) -> Self {
        let ((addresses, running, clocks), count) = (Default::default(), disks.len() as NodeId);
        let mut nodes = Self { settings, addresses, disks, running, founders: count, clocks };
        nodes.start(&Vec::from_iter(1..=count)).await;
        nodes.await_ready().await;
        nodes
    }

    /// Starts nodes on their disks, at new addresses. One that is no founder joins.
    pub async fn start(&mut self, ids: &[NodeId]) {
        let mut listeners = Vec::new();
        for id in ids {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            self.addresses.insert(*id, listener.local_addr().unwrap().to_string());
            listeners.push(listener);
        }
        for (id, listener) in ids.iter().zip(listeners) {
            let (disk, address) =
                (self.disks.entry(*id).or_default().clone(), self.addresses[id].clone());
            let mut options = NodeOptions::new(*id, vec![listener], address, Trust::new("secret"));
            let founders = self.addresses.range(..=self.founders).map(|(id, it)| (*id, it.clone()));
            match *id <= self.founders {
                true => options.founders = founders.collect(),
                false => {
                    options.join =
                        self.running.keys().map(|id| self.addresses[id].clone()).collect()
                }
            }
            // Each start has another address, so a wiped founder is not known by that.
            options.replaces = *id <= self.founders;
            let clock = self.clocks.entry(*id).or_default().clone();
            let broker = Broker::open_node(
                Environment { clock, ..on(&disk) },
                Path::new(DATA),
                self.settings.clone(),
                options,
            );
            self.running.insert(*id, Node::around(disk, broker.await.unwrap()));
        }
    }

    /// Waits until every running node is ready, sees the others so, and has the leaders it should.
    pub async fn await_ready(&self) {
        let is_ready = |node: &Node| {
            let status = node.nodes().status().unwrap().unwrap();
            let is_seen = |it: &NodeStatus| it.is_ready == self.running.contains_key(&it.id);
            node.is_ready()
                && status.nodes.iter().all(is_seen)
                && status.nodes.len() >= self.running.len()
        };
        until("all are ready", || self.running.values().all(is_ready)).await;
        self.coordinator().await;
    }

    /// Waits until no shard moves, and says how many data shards each node votes in.
    pub async fn in_place(&self) -> Vec<usize> {
        self.await_ready().await;
        let shards = |node: &Node| node.nodes().status().unwrap().unwrap().shards;
        until("no shard moves", || self.running.values().flat_map(shards).all(|it| !it.is_moving))
            .await;
        let shards = shards(self.running.values().next().unwrap());
        let votes = |id| {
            shards[1..]
                .iter()
                .flat_map(|it| &it.members)
                .filter(|it| it.node == id && it.role == Role::Voter)
                .count()
        };
        self.running.keys().copied().map(votes).collect()
    }

    pub fn set_clock_error(&self, id: NodeId, error_ms: i64) {
        self.clocks[&id].0.store(error_ms, Relaxed);
    }

    /// All lose power at one moment.
    pub async fn cut_power(&mut self, ids: &[NodeId]) {
        ids.iter().for_each(|id| self.disks[id].cut_power_at(0));
        for id in ids {
            let survivor =
                self.disks[id].after_power_cut(&mut fastrand::Rng::with_seed((*id).into()));
            self.disks.insert(*id, survivor);
            _ = self.running.remove(id).unwrap().close().await;
        }
    }

    pub async fn stop(&mut self, id: NodeId) {
        self.running.remove(&id).unwrap().close().await.unwrap();
    }

    pub async fn coordinator(&self) -> Node {
        let find = |node: &Node| Some(Node::around(node.disk.clone(), node.coordinating()?));
        eventually(async || self.running.values().find_map(find).ok_or("no coordinator")).await
    }

    /// Has whoever coordinates do something that can be repeated, until it is done. On a busy
    /// machine a leader may be replaced at any moment.
    pub async fn coordinated<T>(
        &self,
        work: impl AsyncFn(&Node) -> Result<T, Error>,
    ) -> Result<T, Error> {
        patiently(async || work(&self.coordinator().await).await).await
    }

    pub async fn create(&self, topic: &str, partitions: u32, config: Pairs<'_>) {
        let config = overrides(config);
        self.coordinated(async |it| {
            it.topics().apply(topic, Change::ensure(Some(partitions), &config)).await
        })
        .await
        .unwrap();
        for node in self.running.values() {
            patiently(async || node.catch_up(Scope::Topic(topic)).await).await.unwrap();
        }
    }

    /// Produces as [`Node::send`] does, and only once.
    pub async fn send(&self, topic: &str, partition: u32, words: &str) {
        let key = RequestKey { id: fastrand::u128(..), fingerprint: 0 };
        let send = async |node: &Node| {
            let mut request = node.transactions().begin(Some(key)).await?;
            for word in words.split(' ') {
                request.push(topic, NewRecord { partition: Some(partition), ..record(word) })?;
            }
            node.transactions().transact(request).await
        };
        self.coordinated(send).await.unwrap();
    }

    /// What every running node reads in a partition. They must agree.
    pub async fn words(&self, topic: &str, partition: u32) -> String {
        let mut seen = Vec::new();
        for node in self.running.values() {
            let read = async || {
                node.catch_up(Scope::Topic(topic)).await?;
                node.contents(topic, partition).await
            };
            seen.push(patiently(read).await.unwrap());
        }
        assert!(seen.iter().all(|it| *it == seen[0]), "{seen:?}");
        Vec::from_iter(seen.remove(0).into_values()).join(" ")
    }
}

/// Tries again for as long as the cluster is unavailable.
pub async fn patiently<T>(mut attempt: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, Error> {
    eventually(async || match attempt().await {
        Err(error @ Error::Unavailable(_)) => Err(error),
        outcome => Ok(outcome),
    })
    .await
}
