//! One machine: its disk and its clocks, which last, and the process that runs on it for a while.
//!
//! A process has a runtime of its own, which runs only when it is given a tick. So a pause gives it
//! none, a slow clock gives it shorter ones, and a crash drops it with all its tasks.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::FutureExt;
use lowwater_broker::{Broker, Settings};
use lowwater_cluster::{CLUSTER_VERSION, NodeId, NodeOptions};
use lowwater_disk::SimDisk;
use lowwater_peer::Trust;
use lowwater_store::{Environment, Threads};
use tokio::runtime::Runtime;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, advance, sleep_until, timeout};

use super::lobby::{Door, Lobby, Presence};
use super::network::{Network, address};
use super::{TICK, trace};
use crate::clock::SimClock;
use crate::faults::{Faults, VOLUME_BYTES};
use crate::node::paused_runtime;
use crate::pool::Pool;
use crate::{DATA, Node};

/// How a node is told of the others.
#[derive(Clone)]
pub(super) enum Way {
    Found(Vec<NodeId>),
    Join { at: Vec<NodeId>, replaces: bool },
}

/// Why a process ended by itself.
#[derive(Debug)]
pub(super) enum Exit {
    Stopped,
    Removed,
    Failed(String),
}

pub(super) struct Process {
    runtime: Runtime,
    /// What its clock should read by now, and how much of that a pause has kept from it.
    due: Instant,
    missed: Duration,
    opened: oneshot::Receiver<Broker>,
    stop: Option<oneshot::Sender<()>>,
    main: JoinHandle<Exit>,
    pub(super) presence: Rc<Cell<Presence>>,
    pub(super) faults: Faults,
    pub(super) pool: Arc<Pool>,
}

/// What all machines share.
#[derive(Clone)]
pub(super) struct Site {
    pub(super) network: Network,
    pub(super) lobby: Lobby,
    pub(super) settings: Settings,
}

pub(super) struct Machine {
    pub(super) id: NodeId,
    site: Site,
    pub(super) way: Way,
    pub(super) disk: SimDisk,
    pub(super) clock: Arc<SimClock>,
    /// How fast its monotonic clock runs. None is faster than the true time, which promises go by.
    pub(super) pace: f64,
    pub(super) known_version: u32,
    pub(super) process: Option<Process>,
    /// When its supervisor next starts it.
    pub(super) start_at_ms: u64,
    /// Whether the crash that its disk has in store is a power cut.
    pub(super) is_power_at_risk: bool,
    /// Its disk has been damaged or wiped since the cluster was last whole.
    pub(super) is_harmed: bool,
    pub(super) is_leaving: bool,
}

pub(super) fn empty_disk() -> SimDisk {
    let disk = SimDisk::new();
    disk.set_capacity(VOLUME_BYTES);
    disk
}

/// What `lowwater serve` does with a node.
async fn serve(broker: Broker, stop: oneshot::Receiver<()>) -> Exit {
    broker.keep_ballast().await;
    let exit = tokio::select! {
        _ = stop => {
            broker.nodes().hand_over().await;
            Exit::Stopped
        }
        () = broker.nodes().removed() => Exit::Removed,
        error = broker.failed() => Exit::Failed(error.to_string()),
    };
    match (broker.close().await, exit) {
        (Err(error), Exit::Stopped) => Exit::Failed(error.to_string()),
        (_, exit) => exit,
    }
}

impl Machine {
    pub(super) fn new(id: NodeId, site: Site, way: Way, clock: Arc<SimClock>) -> Self {
        Self {
            id,
            site,
            way,
            disk: empty_disk(),
            clock,
            pace: 1.0,
            known_version: CLUSTER_VERSION,
            process: None,
            start_at_ms: 0,
            is_power_at_risk: false,
            is_harmed: false,
            is_leaving: false,
        }
    }

    fn options(&self) -> NodeOptions {
        let network = self.site.network.plug_in(self.id);
        let mut options =
            NodeOptions::new(self.id, network, address(self.id), Trust::new("secret"));
        options.known_version = self.known_version;
        match &self.way {
            Way::Found(all) => {
                options.founders = BTreeMap::from_iter(all.iter().map(|it| (*it, address(*it))));
            }
            Way::Join { at, replaces } => {
                options.join = at.iter().copied().map(address).collect();
                options.replaces = *replaces;
            }
        }
        options
    }

    pub(super) fn start(&mut self, rng: &mut Rng) {
        let (runtime, pool) = (paused_runtime(rng.u64(..)), Pool::new(rng.fork()));
        let environment = Environment {
            disk: Arc::new(self.disk.clone()),
            clock: self.clock.clone(),
            seed: rng.u64(..),
            threads: Threads::Scheduled(pool.clone()),
        };
        let ((open, opened), (stop, stopped)) = (oneshot::channel(), oneshot::channel());
        let (settings, options) = (self.site.settings.clone(), self.options());
        let main = runtime.spawn(async move {
            match Broker::open_node(environment, Path::new(DATA), settings, options).await {
                Ok(broker) => {
                    _ = open.send(broker.clone());
                    serve(broker, stopped).await
                }
                Err(error) => Exit::Failed(error.to_string()),
            }
        });
        self.process = Some(Process {
            due: runtime.block_on(async { Instant::now() }),
            runtime,
            missed: Duration::ZERO,
            opened,
            stop: Some(stop),
            main,
            presence: Rc::new(Cell::new(Presence::Running)),
            faults: Faults::attach(&self.disk, rng.fork(), None),
            pool,
        });
    }

    /// Lets its process run for one tick. Says why, if that has ended by itself.
    pub(super) fn tick(&mut self) -> Option<Exit> {
        let (process, tick) = (self.process.as_mut()?, TICK.mul_f64(self.pace));
        process.due += tick;
        if process.presence.get() == Presence::Paused {
            process.missed += tick;
            return None;
        }
        trace::turn_to(Some(self.id));
        let (missed, due) = (std::mem::take(&mut process.missed), process.due);
        process.runtime.block_on(async {
            if !missed.is_zero() {
                advance(missed).await;
            }
            sleep_until(due).await;
        });
        if let Ok(broker) = process.opened.try_recv() {
            self.site.lobby.open(Door {
                id: self.id,
                node: Node::with_clock(self.disk.clone(), broker, self.clock.clone()),
                runtime: process.runtime.handle().clone(),
                presence: process.presence.clone(),
            });
        }
        let exit = process.main.is_finished().then(|| (&mut process.main).now_or_never())??;
        Some(exit.unwrap_or_else(|panic| Exit::Failed(panic.to_string())))
    }

    /// As SIGTERM does.
    pub(super) fn ask_to_stop(&mut self) {
        self.process.as_mut().and_then(|it| it.stop.take()).map(|stop| stop.send(()));
    }

    /// Ends its process at once. If it `loses_power`, so do the writes that were not synced.
    pub(super) fn crash(&mut self, loses_power: bool, rng: &mut Rng) {
        self.site.network.unplug(self.id, !loses_power);
        if let Some(process) = self.process.take() {
            process.presence.set(Presence::Gone);
            let dead = std::mem::replace(&mut self.disk, process.faults.detach().0);
            dead.cut_power_at(0);
            // A broker's parts keep each other, so one that is not closed is never freed.
            self.site.network.unplug(self.id, false);
            trace::turn_to(None);
            if let Some(door) = self.site.lobby.close(self.id) {
                process.runtime.block_on(async {
                    _ = timeout(Duration::from_secs(60), door.node.close()).await;
                    drop(door);
                });
            }
            drop(process.runtime);
            self.site.network.unplug(self.id, !loses_power);
        }
        if loses_power {
            self.disk = self.disk.after_power_cut(rng);
        }
    }
}
