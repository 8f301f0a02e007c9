//! Counts what one write costs the nodes of a cluster of some size.

use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::Settings;
use lowwater_cluster::{NodeId, Role};

use super::calm::ANSWER_WITHIN;
use super::trace;
use super::world::World;
use crate::{Broken, Node};

const TOPIC: &str = "costs";
const WRITES: u32 = 400;
const VALUE_BYTES: usize = 1000;

/// What a node sends, receives and applies. A message is one write to a connection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub messages: f64,
    pub bytes: f64,
    pub applies: f64,
}

impl Cost {
    fn so_far(world: &World, node: NodeId) -> Self {
        let (traffic, applies) = (world.site.network.traffic(node), trace::applies(node));
        Self {
            messages: traffic.messages as f64,
            bytes: traffic.bytes as f64,
            applies: applies as f64,
        }
    }

    /// `(self - other * times) / per`.
    fn less(self, other: Self, times: f64, per: f64) -> Self {
        let part = |of: fn(Self) -> f64| (of(self) - of(other) * times) / per;
        Self {
            messages: part(|it| it.messages),
            bytes: part(|it| it.bytes),
            applies: part(|it| it.applies),
        }
    }
}

/// The cost of one record of 1,000 bytes that is sent alone to its shard's leader, less that of idling.
#[derive(Debug)]
pub struct Costs {
    pub leader: Cost,
    pub follower: Cost,
    /// `None` if every node has the records.
    pub metadata_replica: Option<Cost>,
    /// What the leader spends in a second with nothing to do.
    pub idle_second: Cost,
}

/// Runs a story, and says what it has cost each node and how many seconds it took.
fn measure(
    world: &mut World,
    story: impl FnOnce(&mut World) -> Result<(), Broken>,
) -> Result<(Vec<Cost>, f64), Broken> {
    let all =
        |world: &World| Vec::from_iter(world.ids().into_iter().map(|it| Cost::so_far(world, it)));
    let (before, began_ms) = (all(world), world.now_ms);
    story(world)?;
    let spent = all(world).into_iter().zip(before).map(|(now, then)| now.less(then, 1.0, 1.0));
    Ok((spent.collect(), (world.now_ms - began_ms) as f64 / 1e3))
}

pub fn count(nodes: NodeId) -> Result<Costs, Broken> {
    trace::begin(false);
    let mut world = World::new(nodes, Settings::default(), Rng::with_seed(0));
    world.machines.values_mut().for_each(|machine| machine.disk = Default::default());
    world.await_whole()?;
    let coordinator = world.site.lobby.coordinator(&mut world.rng).expect("the cluster is whole");
    let make = coordinator.call(async |node: &Node| Ok(node.create(TOPIC, 1, &[]).await?));
    world.run("making a topic", ANSWER_WITHIN, async { Ok(make.await?) })?;
    // Until the leaders are where they should be.
    world.pass(Duration::from_secs(10))?;
    let status = coordinator.look(|node| node.nodes().status().ok().flatten());
    let shard = status.and_then(|it| it.shards.into_iter().find(|it| it.partitions > 0));
    let shard = shard.expect("the topic has a partition");
    let leader = world.site.lobby.doors().into_iter().find(|it| Some(it.id) == shard.leader);
    let leader = leader.expect("the cluster is whole");

    let (idling, idle_seconds) = measure(&mut world, |it| it.pass(Duration::from_secs(10)))?;
    let write = leader.call(async |node: &Node| {
        for _ in 0..WRITES {
            node.append(TOPIC, 0, &["x".repeat(VALUE_BYTES)]).await?;
        }
        Ok(())
    });
    let write = async { Ok(write.await?) };
    let (writing, seconds) =
        measure(&mut world, |it| it.run("writing", WRITES * ANSWER_WITHIN, write))?;

    let cost_of = |node: NodeId| {
        let at = node as usize - 1;
        writing[at].less(idling[at], seconds / idle_seconds, WRITES.into())
    };
    let other = |role| shard.members.iter().find(|it| it.role == role && it.node != leader.id);
    Ok(Costs {
        leader: cost_of(leader.id),
        follower: other(Role::Voter).map(|it| cost_of(it.node)).unwrap_or_default(),
        metadata_replica: other(Role::MetadataReplica).map(|it| cost_of(it.node)),
        idle_second: idling[leader.id as usize - 1].less(Cost::default(), 0.0, idle_seconds),
    })
}
