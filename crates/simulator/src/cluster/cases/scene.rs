//! A cluster with one topic, which a test takes through its story a step at a time.

use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::{Error, Scope, Settings};
use lowwater_cluster::NodeId;
use lowwater_disk::{Disk, layout};

use crate::cluster::calm::{ANSWER_WITHIN, WHOLE_WITHIN};
use crate::cluster::lobby::Door;
use crate::cluster::machine::{Machine, Way};
use crate::cluster::trace;
use crate::cluster::world::World;
use crate::verdict::Stop;
use crate::{DATA, Node};

pub(super) const TOPIC: &str = "t";

pub(super) struct Scene(pub(super) World);

impl Scene {
    pub(super) fn new(nodes: NodeId, seed: u64) -> Self {
        trace::begin(false);
        let mut scene = Self(World::new(nodes, Settings::default(), Rng::with_seed(seed)));
        scene.await_whole();
        // Until the leaders are where they should be.
        scene.pass(5);
        scene.coordinated(async |node| node.create(TOPIC, 1, &[]).await).unwrap();
        scene
    }

    pub(super) fn grow_to(&mut self, nodes: usize) {
        while self.0.machines.len() < nodes {
            self.0.add_machine(Way::Join { at: vec![1], replaces: false });
            self.await_whole();
        }
        self.pass(1);
    }

    pub(super) fn machine(&mut self, id: NodeId) -> &mut Machine {
        self.0.machines.get_mut(&id).unwrap()
    }

    pub(super) fn door(&self, id: NodeId) -> Door {
        self.0.site.lobby.doors().into_iter().find(|door| door.id == id).unwrap()
    }

    pub(super) fn coordinator(&mut self) -> Door {
        self.0.site.lobby.coordinator(&mut self.0.rng).unwrap()
    }

    fn call<T>(
        &mut self,
        door: Door,
        work: impl AsyncFnOnce(&Node) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let call = door.call(async |node| Ok(work(node).await?));
        match self.0.run("a request", 4 * ANSWER_WITHIN, async { Ok(call.await) }).unwrap() {
            Ok(answer) => Ok(answer),
            Err(Stop::Refused(error)) => Err(error),
            Err(Stop::Broken(promise)) => panic!("{promise}"),
        }
    }

    pub(super) fn coordinated<T>(
        &mut self,
        work: impl AsyncFnOnce(&Node) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let door = self.coordinator();
        self.call(door, work)
    }

    pub(super) fn append(&mut self, at: NodeId, value: &str) -> Result<u64, Error> {
        self.call(self.door(at), async |node| {
            node.catch_up(Scope::Topic(TOPIC)).await?;
            node.append(TOPIC, 0, &[value.into()]).await
        })
    }

    /// The topic's values, which every node must give alike once the cluster is whole.
    pub(super) fn values(&mut self) -> String {
        self.await_whole();
        let read = async |node: &Node| {
            node.catch_up(Scope::Topic(TOPIC)).await?;
            Ok(node.values(TOPIC, 0).await?.join(" "))
        };
        let doors = self.0.site.lobby.doors();
        let mut all = Vec::from_iter(doors.into_iter().map(|door| self.call(door, read).unwrap()));
        all.dedup();
        assert_eq!(all.len(), 1, "the nodes differ: {all:?}");
        all.remove(0)
    }

    /// The nodes that have the topic, its leader first.
    pub(super) fn replicas(&mut self) -> Vec<NodeId> {
        let status = self.coordinator().look(|node| node.nodes().status()).unwrap().unwrap();
        let mut shard = status.shards.into_iter().find(|it| it.partitions > 0).unwrap();
        shard.planned.sort_by_key(|it| Some(*it) != shard.leader);
        shard.planned
    }

    /// Ends a process at once, and keeps it down.
    pub(super) fn kill(&mut self, id: NodeId) {
        let mut rng = self.0.rng.fork();
        self.machine(id).crash(false, &mut rng);
        self.machine(id).start_at_ms = u64::MAX;
    }

    /// As SIGTERM does, and keeps it down.
    pub(super) fn stop(&mut self, id: NodeId) {
        self.machine(id).ask_to_stop();
        self.machine(id).start_at_ms = u64::MAX;
        let running = |world: &World| world.machines[&id].process.as_ref().map(|_| "runs".into());
        self.0.await_that(WHOLE_WITHIN, running).unwrap();
    }

    pub(super) fn start(&mut self, ids: &[NodeId]) {
        ids.iter().for_each(|id| self.machine(*id).start_at_ms = 0);
    }

    pub(super) fn pass(&mut self, seconds: u64) {
        self.0.pass(Duration::from_secs(seconds)).unwrap();
    }

    pub(super) fn await_whole(&mut self) {
        self.0.await_whole().unwrap();
    }

    /// Why a node exits by itself, as it must soon. It stays down.
    pub(super) fn failure_of(&mut self, id: NodeId) -> String {
        let why = self.0.pass(Duration::from_secs(20)).expect_err("no node exits").0;
        assert!(why.starts_with(&format!("node {id} exits by itself")), "{why}");
        self.kill(id);
        why
    }

    /// Whether something is in a node's quarantine.
    pub(super) fn has_set_aside(&mut self, id: NodeId, path: &str) -> bool {
        let path = Path::new(DATA).join(layout::QUARANTINE).join(path);
        self.machine(id).disk.list(&path).is_ok_and(|entries| !entries.is_empty())
    }
}
