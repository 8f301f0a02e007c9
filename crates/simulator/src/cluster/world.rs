//! All machines, the network and the clients, which take turns tick by tick.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::Settings;
use lowwater_cluster::NodeId;
use tokio::runtime::Runtime;
use tokio::time::timeout;

use super::lobby::Lobby;
use super::machine::{Exit, Machine, Site, Way};
use super::network::Network;
use super::{TICK, trace};
use crate::Broken;
use crate::clock::{BEGINNING, SimClock};
use crate::node::paused_runtime;

pub(super) struct World {
    pub(super) site: Site,
    pub(super) machines: BTreeMap<NodeId, Machine>,
    pub(super) rng: Rng,
    /// Since the run began.
    pub(super) now_ms: u64,
    true_time: Arc<AtomicI64>,
    clients: Runtime,
    last_id: NodeId,
}

impl World {
    /// With these many founders, which have yet to start.
    pub(super) fn new(founders: NodeId, settings: Settings, mut rng: Rng) -> Self {
        let site = Site { network: Network::new(rng.fork()), lobby: Lobby::default(), settings };
        let (clients, true_time) = (paused_runtime(rng.u64(..)), Arc::new(BEGINNING.0.into()));
        let machines = BTreeMap::new();
        let mut world = Self { site, machines, rng, now_ms: 0, true_time, clients, last_id: 0 };
        for _ in 0..founders {
            world.add_machine(Way::Found((1..=founders).collect()));
        }
        world
    }

    pub(super) fn add_machine(&mut self, way: Way) -> &mut Machine {
        self.last_id += 1;
        let clock = SimClock::following(self.true_time.clone());
        let machine = Machine::new(self.last_id, self.site.clone(), way, clock);
        self.machines.entry(self.last_id).or_insert(machine)
    }

    pub(super) fn ids(&self) -> Vec<NodeId> {
        self.machines.keys().copied().collect()
    }

    /// Runs a machine for a tick, and does for it what a supervisor would. False if it is removed.
    fn supervise(machine: &mut Machine, now_ms: u64, rng: &mut Rng) -> Result<bool, Broken> {
        let id = machine.id;
        if machine.process.is_none() && machine.start_at_ms <= now_ms {
            trace::note(format!("node {id} starts"));
            machine.start(rng);
        }
        let exit = machine.tick();
        let Some(process) = &machine.process else { return Ok(true) };
        let is_excused = machine.is_harmed || process.faults.excuse_errors();
        let loses_power = match exit {
            _ if machine.disk.has_lost_power() => machine.is_power_at_risk,
            None => return Ok(true),
            Some(exit) => {
                trace::note(format!("node {id} exits: {exit:?}"));
                match exit {
                    Exit::Removed if machine.is_leaving => return Ok(false),
                    Exit::Failed(why) if machine.is_leaving && why.contains("has been removed") => {
                        return Ok(false);
                    }
                    Exit::Stopped => false,
                    Exit::Failed(_) if is_excused => false,
                    exit => return Err(Broken(format!("node {id} exits by itself: {exit:?}"))),
                }
            }
        };
        trace::note(format!("node {id} is down"));
        machine.crash(loses_power, rng);
        machine.start_at_ms = machine.start_at_ms.max(now_ms + rng.u64(..500));
        Ok(true)
    }

    fn tick(&mut self) -> Result<(), Broken> {
        self.now_ms += TICK.as_millis() as u64;
        self.true_time.store(BEGINNING.0 + self.now_ms as i64, Relaxed);
        trace::advance_to(self.now_ms);
        self.site.network.advance_to(self.now_ms);
        for id in self.ids() {
            let machine = self.machines.get_mut(&id).expect("it was just listed");
            if !Self::supervise(machine, self.now_ms, &mut self.rng)? {
                machine.crash(false, &mut self.rng);
                self.machines.remove(&id);
            }
        }
        Ok(())
    }

    /// Lets time pass until the clients' story ends. `meddle` has a turn before each tick.
    pub(super) fn run_while<T>(
        &mut self,
        story: impl Future<Output = Result<T, Broken>>,
        mut meddle: impl FnMut(&mut Self) -> Result<(), Broken>,
    ) -> Result<T, Broken> {
        let mut story = pin!(story);
        loop {
            let ticked = meddle(self).and_then(|()| self.tick());
            // What went wrong inside a node explains the rest.
            trace::check().and(ticked)?;
            if let Ok(ended) = self.clients.block_on(async { timeout(TICK, &mut story).await }) {
                return trace::check().and(ended);
            }
        }
    }

    /// As [`Self::run_while`], for a story that must end within a bound.
    pub(super) fn run<T>(
        &mut self,
        what: &str,
        bound: Duration,
        story: impl Future<Output = Result<T, Broken>>,
    ) -> Result<T, Broken> {
        let late = |_| Broken(format!("{what} takes more than {bound:?}, with no fault"));
        self.run_while(async { timeout(bound, story).await.map_err(late)? }, |_| Ok(()))
    }

    /// Lets time pass until `complaint` has none, which must be within a bound.
    pub(super) fn await_that(
        &mut self,
        bound: Duration,
        mut complaint: impl FnMut(&Self) -> Option<String>,
    ) -> Result<(), Broken> {
        let began_ms = self.now_ms;
        while let Some(complaint) = complaint(self) {
            if self.now_ms - began_ms > bound.as_millis() as u64 {
                return Err(Broken(format!("{bound:?} after the last fault, {complaint}")));
            }
            self.pass(Duration::from_millis(100))?;
        }
        Ok(())
    }

    pub(super) fn pass(&mut self, time: Duration) -> Result<(), Broken> {
        let idle = async {
            tokio::time::sleep(time).await;
            Ok(())
        };
        self.run_while(idle, |_| Ok(()))
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.machines.values_mut().for_each(|machine| machine.crash(false, &mut self.rng));
    }
}
