//! What is done to a cluster during a storm, and undoing it afterwards.
//!
//! Any number of nodes may be down, paused or cut off. But only one at a time has a disk that has
//! lost or changed what it had synced, which is a minority of every shard.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use lowwater_cluster::{CLUSTER_VERSION, NodeId};
use lowwater_disk::layout;

use super::lobby::Presence;
use super::machine::{Machine, Way, empty_disk};
use super::network::Trouble;
use super::operator::{Order, Orders};
use super::world::World;
use super::{harm, trace};

const MOST_NODES: usize = 6;
const STEPS_MS: [i64; 6] = [300, 3000, 900_000, 86_400_000, -3000, -900_000];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Delay,
    DroppedConnections,
    Partition,
    OneWayPartition,
    Pause,
    Kill,
    PowerCut,
    Restart,
    SlowDisk,
    FailingDisk,
    FullDisk,
    FlippedBit,
    /// A crash, and then a flipped bit that looks like a torn write.
    DamagedTail,
    WipedDisk,
    ClockStep,
    ClockDrift,
    Join,
    Removal,
    Rebalance,
    /// A restart that claims the next version.
    Upgrade,
}

impl Fault {
    /// Each with how often it comes.
    pub const WEIGHTS: [(Self, usize); 20] = [
        (Self::Delay, 6),
        (Self::DroppedConnections, 6),
        (Self::Partition, 4),
        (Self::OneWayPartition, 4),
        (Self::Pause, 4),
        (Self::Kill, 2),
        (Self::PowerCut, 3),
        (Self::Restart, 1),
        (Self::SlowDisk, 3),
        (Self::FailingDisk, 2),
        (Self::FullDisk, 2),
        (Self::FlippedBit, 3),
        (Self::DamagedTail, 3),
        (Self::WipedDisk, 1),
        (Self::ClockStep, 2),
        (Self::ClockDrift, 2),
        (Self::Join, 1),
        (Self::Removal, 1),
        (Self::Rebalance, 1),
        (Self::Upgrade, 3),
    ];
}

type Undo = Box<dyn FnOnce(&mut World)>;

/// The author of one storm.
pub(super) struct Nemesis {
    rng: Rng,
    /// Each as often as its weight. A storm with only some kinds gets further into each.
    kinds: Vec<Fault>,
    longest_gap_ms: u64,
    next_at_ms: u64,
    /// Each with when it is due.
    undoing: Vec<(u64, Undo)>,
    orders: Orders,
    has_hit_card: bool,
    pub(super) done: BTreeMap<Fault, u64>,
}

impl Nemesis {
    pub(super) fn new(is_allowed: impl Fn(Fault) -> bool, orders: Orders, mut rng: Rng) -> Self {
        let chosen = Fault::WEIGHTS.into_iter().filter(|it| is_allowed(it.0) && rng.bool());
        let kinds = chosen.flat_map(|(fault, weight)| [fault].repeat(weight)).collect();
        let longest_gap_ms = [200, 500, 1200][rng.usize(..3)];
        let (undoing, done) = Default::default();
        Self {
            rng,
            kinds,
            longest_gap_ms,
            next_at_ms: 0,
            undoing,
            orders,
            has_hit_card: false,
            done,
        }
    }

    /// Does and undoes what is due.
    pub(super) fn act(&mut self, world: &mut World) {
        let now_ms = world.now_ms;
        self.undoing.extract_if(.., |(at, _)| *at <= now_ms).for_each(|(_, undo)| undo(world));
        if self.next_at_ms <= now_ms {
            self.next_at_ms = now_ms + self.rng.u64(..self.longest_gap_ms);
            let Some(&fault) = self.rng.choice(&self.kinds) else { return };
            if let Some(detail) = self.strike(fault, world) {
                trace::note(format!("{fault:?}: {detail}"));
                *self.done.entry(fault).or_default() += 1;
            }
        }
    }

    /// Ends all faults. A damaged node is started anew, since only that reads all of its journal.
    pub(super) fn relent(&mut self, world: &mut World) {
        trace::note("the storm is over".into());
        self.undoing.drain(..).for_each(|(_, undo)| undo(world));
        for machine in world.machines.values_mut() {
            if machine.is_harmed
                || machine.process.as_ref().is_some_and(|it| it.faults.will_crash())
            {
                machine.crash(machine.is_power_at_risk, &mut self.rng);
            }
            machine.start_at_ms = 0;
        }
    }

    /// Mostly shorter than an election, and often longer than a request waits.
    fn a_while_ms(&mut self) -> u64 {
        let longest = [100, 600, 2500, 5000][self.rng.usize(..4)];
        self.rng.u64(10..longest)
    }

    /// Says for how long.
    fn undo_later(&mut self, world: &World, undo: impl FnOnce(&mut World) + 'static) -> u64 {
        let ms = self.a_while_ms();
        self.undoing.push((world.now_ms + ms, Box::new(undo)));
        ms
    }

    /// Changes a machine for a while. `change` is told whether that begins.
    fn afflict(
        &mut self,
        world: &mut World,
        id: NodeId,
        change: impl Fn(&mut Machine, bool) -> Option<()> + 'static,
    ) -> Option<String> {
        change(world.machines.get_mut(&id)?, true)?;
        let undo = move |world: &mut World| {
            world.machines.get_mut(&id).and_then(|machine| change(machine, false));
        };
        Some(format!("node {id} for {} ms", self.undo_later(world, undo)))
    }

    /// Troubles the way from one node to another, or from some to all the rest.
    fn trouble(&mut self, world: &World, trouble: Trouble, is_mutual: bool) -> Option<String> {
        let mut ids = world.ids();
        self.rng.shuffle(&mut ids);
        let (some, rest) = match self.rng.u8(..4) {
            0 => (&ids[..1], &ids[1..2]),
            1 => ids.split_at(self.rng.usize(1..ids.len())),
            2 => ids.split_at(1),
            _ => ids.split_at(ids.len() - 1),
        };
        let mut ways = Vec::from_iter(some.iter().flat_map(|a| rest.iter().map(|b| (*a, *b))));
        ways.extend(ways.clone().into_iter().filter(|_| is_mutual).map(|(from, to)| (to, from)));
        ways.iter().for_each(|(from, to)| world.site.network.begin(*from, *to, trouble));
        let ms = self.undo_later(world, move |world| {
            ways.into_iter().for_each(|(from, to)| world.site.network.end(from, to, trouble));
        });
        Some(format!("{trouble:?} from {some:?} to {rest:?} for {ms} ms"))
    }

    fn crash(&mut self, world: &mut World, id: NodeId, loses_power: bool) -> Option<()> {
        let machine = world.machines.get_mut(&id)?;
        machine.start_at_ms = world.now_ms + self.a_while_ms();
        machine.crash(loses_power, &mut self.rng);
        Some(())
    }

    /// Ends the processes of one node, of some or of all: now, or in the middle of work on the disk.
    fn crash_some(&mut self, world: &mut World, loses_power: bool) -> Option<String> {
        let mut ids = world.ids();
        self.rng.shuffle(&mut ids);
        ids.truncate([1, 1, self.rng.usize(1..ids.len()), ids.len()][self.rng.usize(..4)]);
        let is_now = self.rng.bool();
        for &id in &ids {
            let machine = world.machines.get_mut(&id)?;
            match machine.process.as_ref().filter(|_| !is_now) {
                Some(process) => {
                    process.faults.crash_within(30, &mut self.rng);
                    machine.is_power_at_risk = loses_power;
                }
                None => self.crash(world, id, loses_power)?,
            }
        }
        Some(format!("{ids:?}, {}", if is_now { "now" } else { "soon" }))
    }

    fn harm(&mut self, fault: Fault, world: &mut World, id: NodeId) -> Option<String> {
        let harmed = world.machines.values().find(|it| it.is_harmed).map(|it| it.id);
        let id = harmed.unwrap_or(id);
        let machine =
            world.machines.get_mut(&id).filter(|it| !it.is_leaving && !self.has_hit_card)?;
        machine.is_harmed = true;
        if fault != Fault::FlippedBit {
            let loses_power = self.rng.bool();
            self.crash(world, id, loses_power)?;
        }
        let others = Vec::from_iter(world.ids().into_iter().filter(|it| *it != id));
        // If the one that has the same entries goes too, the damaged node has a say.
        if fault == Fault::DamagedTail && self.rng.bool() {
            let other = others[self.rng.usize(..others.len())];
            self.crash(world, other, false)?;
            world.machines.get_mut(&other)?.start_at_ms += 3000;
        }
        let machine = world.machines.get_mut(&id)?;
        let (path, position) = match fault {
            Fault::FlippedBit => harm::any_byte(&machine.disk, &mut self.rng)?,
            Fault::DamagedTail => harm::tail_byte(&machine.disk, &mut self.rng)?,
            _ => {
                machine.disk = empty_disk();
                if matches!(machine.way, Way::Join { .. }) || self.rng.bool() {
                    machine.way = Way::Join { at: others, replaces: true };
                }
                return Some(format!("node {id}"));
            }
        };
        // A node that has lost both its card and its journal waits for an operator.
        if path.ends_with(layout::MEMBER) {
            self.has_hit_card = harmed.is_none().then_some(true)?;
        }
        machine.disk.flip_bit(&path, position);
        Some(format!("node {id}, byte {position} of {}", path.display()))
    }

    /// Says what it did, unless it could do nothing.
    fn strike(&mut self, fault: Fault, world: &mut World) -> Option<String> {
        let (ids, mut rng) = (world.ids(), self.rng.fork());
        let id = ids[rng.usize(..ids.len())];
        let staying = world.machines.values().filter(|it| !it.is_leaving).count();
        match fault {
            Fault::Delay => self.trouble(world, Trouble::Slow(10 << rng.u8(..8)), rng.bool()),
            Fault::Partition => self.trouble(world, Trouble::Cut, true),
            Fault::OneWayPartition => {
                self.trouble(world, if rng.bool() { Trouble::Cut } else { Trouble::Walled }, false)
            }
            Fault::DroppedConnections => {
                let other = rng.choice(Vec::from_iter(ids.into_iter().filter(|it| *it != id)))?;
                world.site.network.drop_connections([id, other]);
                Some(format!("between {id} and {other}"))
            }
            Fault::Pause => self.afflict(world, id, |machine, begins| {
                let presence = if begins { Presence::Paused } else { Presence::Running };
                machine.process.as_ref().map(|it| it.presence.set(presence))
            }),
            Fault::Kill | Fault::PowerCut => self.crash_some(world, fault == Fault::PowerCut),
            Fault::SlowDisk => {
                let ms = 10 << rng.u8(..5);
                self.afflict(world, id, move |machine, begins| {
                    let slowness = &machine.process.as_ref()?.pool.slowness_ms;
                    slowness.store(if begins { ms } else { 0 }, Relaxed);
                    Some(())
                })
            }
            Fault::FailingDisk | Fault::FullDisk => {
                let faults = &world.machines[&id].process.as_ref()?.faults;
                if fault == Fault::FullDisk {
                    faults.fill(&mut rng)
                } else {
                    faults.fail(&mut rng)
                }
                self.afflict(world, id, |machine, begins| {
                    machine.process.iter().filter(|_| !begins).for_each(|it| it.faults.end());
                    Some(())
                })
            }
            Fault::FlippedBit | Fault::DamagedTail | Fault::WipedDisk => {
                self.harm(fault, world, id)
            }
            Fault::ClockStep => {
                let ms = STEPS_MS[rng.usize(..STEPS_MS.len())];
                let detail = self.afflict(world, id, move |machine, begins| {
                    machine.clock.set_error(if begins { ms } else { 0 });
                    Some(())
                });
                Some(format!("by {ms} ms, {}", detail?))
            }
            Fault::ClockDrift => {
                let pace = 0.5 + rng.f64() / 2.0;
                self.afflict(world, id, move |machine, begins| {
                    machine.pace = if begins { pace } else { 1.0 };
                    Some(())
                })
            }
            Fault::Restart => {
                world.machines.get_mut(&id)?.ask_to_stop();
                Some(format!("node {id}"))
            }
            Fault::Upgrade => {
                let machine =
                    world.machines.values_mut().find(|it| it.known_version == CLUSTER_VERSION)?;
                machine.known_version += 1;
                machine.ask_to_stop();
                Some(format!("node {}", machine.id))
            }
            Fault::Join if ids.len() < MOST_NODES => {
                let known_version = world.machines.values().map(|it| it.known_version).max()?;
                let machine = world.add_machine(Way::Join { at: ids, replaces: false });
                machine.known_version = known_version;
                Some(format!("node {}", machine.id))
            }
            Fault::Removal if staying > 3 => {
                let machine =
                    world.machines.get_mut(&id).filter(|it| !it.is_harmed && !it.is_leaving)?;
                machine.is_leaving = true;
                self.orders.give(Order::Remove(id));
                Some(format!("node {id}"))
            }
            Fault::Rebalance => {
                self.orders.give(Order::Rebalance);
                Some("asked for".into())
            }
            Fault::Join | Fault::Removal => None,
        }
    }
}
