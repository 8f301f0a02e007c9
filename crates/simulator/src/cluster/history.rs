//! One seed: a cluster's life, as a series of storms with a calm after each.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::{Error, Scope, Settings, TransactionError};

use super::calm::{ANSWER_WITHIN, WHOLE_WITHIN};
use super::counter::Counter;
use super::nemesis::{Fault, Nemesis};
use super::operator::Orders;
use super::world::World;
use super::{trace, visits};
use crate::clients::{Clients, Ending};
use crate::history::settings;
use crate::verdict::Verdict;
use crate::{Audience, Broken, Node};

const STORMS: u32 = 5;
const STORM: Duration = Duration::from_secs(6);
/// Long enough for a few requests, and short enough that groups go idle within a run.
const UNIT: Duration = Duration::from_millis(300);
/// What nodes log as they recover, to show that runs get there.
const RECOVERIES: [&str; 6] = [
    "may have lost the end of its journal",
    "has set aside",
    "replaced damaged segments",
    "copied a shard",
    "this node coordinates",
    "the cluster takes it",
];

/// What runs of a cluster went through.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub seeds: u64,
    pub faults: BTreeMap<Fault, u64>,
    /// The clients' steps that succeeded during storms.
    pub steps: u64,
    /// The entries that replicas were found to agree on.
    pub entries: u64,
    pub simulated: Duration,
    pub recoveries: BTreeMap<&'static str, u64>,
    /// Those that the check of the promise to groups has met.
    pub cases: BTreeSet<&'static str>,
    /// Of the last seed's trace.
    pub digest: u64,
}

impl Report {
    pub fn fault_count(&self) -> u64 {
        self.faults.values().sum()
    }
}

struct Run {
    world: World,
    clients: Clients,
    counter: Counter,
    orders: Orders,
    /// Whether clocks may step, after which ages go unchecked.
    has_wrong_clocks: bool,
    has_upgrades: bool,
}

fn cluster_settings(rng: &mut Rng) -> Settings {
    let choices: [(&str, &[&str]); 4] = [
        ("checkpoint.interval.ms", &["1s", "1m"]),
        ("log.retention.check.interval.ms", &["400ms", "2s"]),
        ("cluster.journal.cap.bytes", &["64KiB", "256KiB"]),
        ("group.initial.rebalance.delay.ms", &["0"]),
    ];
    settings(&choices, rng)
}

impl Run {
    /// Has the coordinator do something, which must succeed within a bound.
    fn coordinated(
        world: &mut World,
        what: &str,
        bound: Duration,
        work: impl AsyncFnOnce(&Node) -> Verdict,
    ) -> Result<(), Broken> {
        let door = world.site.lobby.coordinator(&mut world.rng);
        world.run(what, bound, async {
            let door =
                door.ok_or_else(|| Broken("the coordinator has gone, with no fault".into()))?;
            Ok(door.call(work).await?)
        })
    }

    fn storm(&mut self, report: &mut Report) -> Result<(), Broken> {
        let Self { world, clients, counter, orders, .. } = self;
        let is_allowed = |fault| match fault {
            Fault::ClockStep => self.has_wrong_clocks,
            Fault::Upgrade => self.has_upgrades,
            _ => true,
        };
        let mut nemesis = Nemesis::new(is_allowed, orders.clone(), world.rng.fork());
        let (lobby, end_ms) = (world.site.lobby.clone(), world.now_ms + STORM.as_millis() as u64);
        let work = visits::work((clients, counter, orders), &lobby, STORM, world.rng.fork());
        let mut is_over = false;
        let meddle = |world: &mut World| {
            if world.now_ms < end_ms {
                nemesis.act(world);
            } else if !std::mem::replace(&mut is_over, true) {
                nemesis.relent(world);
            }
            if world.now_ms.is_multiple_of(200) { world.check_version() } else { Ok(()) }
        };
        report.steps += world.run_while(work, meddle)?;
        if !is_over {
            nemesis.relent(world);
        }
        for (fault, count) in nemesis.done {
            *report.faults.entry(fault).or_default() += count;
        }
        Ok(())
    }

    fn calm(&mut self) -> Result<(), Broken> {
        let Self { world, clients, counter, orders, .. } = self;
        let (lobby, mut rng) = (world.site.lobby.clone(), world.rng.fork());
        world.run("changing the cluster", WHOLE_WITHIN, async {
            while !orders.are_taken() {
                orders.pursue(&lobby, &mut rng).await;
            }
            Ok(())
        })?;
        world.await_whole()?;
        // Appends that got no answer are still on their way, and damage has yet to be reported.
        world.check_replicas()?;
        world.pass(Duration::from_millis(600))?;
        world.await_whole()?;
        world.forget_harm();

        let is_timely = !self.has_wrong_clocks;
        world.await_that(WHOLE_WITHIN, |world| {
            let check = |it: &super::machine::Machine| {
                clients
                    .check_node_disk(&it.disk, is_timely)
                    .err()
                    .map(|stop| format!("on node {}, {}", it.id, Broken::from(stop).0))
            };
            world.machines.values().find_map(check)
        })?;
        Self::coordinated(world, "checking every promise", 4 * ANSWER_WITHIN, async |node| {
            node.catch_up(Scope::Everything).await?;
            clients.observe(node, Ending::Kill).await
        })?;
        world.run("a request", ANSWER_WITHIN, async {
            counter.append(&lobby, &mut rng).await?;
            counter.commit(&lobby, &mut rng).await?;
            Ok(counter.read(&lobby, &mut rng).await?)
        })?;
        let steps = clients.iter_mut().map(|client| {
            let (lobby, mut rng) = (&lobby, rng.fork());
            async move {
                match visits::visit(client, lobby, &mut rng).await {
                    // The last one is still being ended.
                    Err(crate::Stop::Refused(Error::Transaction(TransactionError::Concurrent))) => {
                        Ok(())
                    }
                    verdict => verdict,
                }
            }
        });
        let steps = futures_util::future::try_join_all(steps);
        world.run("a client's step", 2 * ANSWER_WITHIN, async { Ok(steps.await.map(drop)?) })
    }

    fn live(&mut self, report: &mut Report) -> Result<(), Broken> {
        self.world.await_whole()?;
        let make = async |node: &Node| Counter::make(node).await;
        Self::coordinated(&mut self.world, "making a topic", ANSWER_WITHIN, make)?;
        self.calm()?;
        for _ in 0..STORMS {
            self.storm(report)?;
            self.calm()?;
        }
        let (audience, mut rng) = (self.clients.audience(), self.world.rng.fork());
        let audience = audience.expect("it was put there");
        let finish = async |node: &Node| audience.finish(node, &mut rng).await;
        Self::coordinated(&mut self.world, "reading to the end", WHOLE_WITHIN, finish)?;
        report.cases.extend(audience.cases());
        Ok(())
    }
}

/// Runs one seed, and adds what it went through to `report`. If it `is_shown`, prints its faults and
/// the nodes' logs.
pub fn run(seed: u64, is_shown: bool, report: &mut Report) -> Result<(), Broken> {
    trace::begin(is_shown);
    let mut rng = Rng::with_seed(seed);
    let (founders, has_wrong_clocks) = (if seed.is_multiple_of(3) { 5 } else { 3 }, rng.bool());
    let mut run = Run {
        clients: Clients::default().with(Audience::for_cluster(UNIT, has_wrong_clocks)),
        counter: Counter::default(),
        orders: Orders::default(),
        has_wrong_clocks,
        has_upgrades: rng.u8(..3) == 0,
        world: World::new(founders, cluster_settings(&mut rng), rng),
    };
    let lived = run.live(report);
    let now = Duration::from_millis(run.world.now_ms);
    report.seeds += 1;
    report.entries += trace::entries();
    report.simulated += now;
    report.digest = trace::digest();
    for words in RECOVERIES {
        *report.recoveries.entry(words).or_default() += trace::times_logged(words);
    }
    lived.map_err(|Broken(promise)| Broken(format!("seed {seed}, at {now:?}: {promise}")))
}
