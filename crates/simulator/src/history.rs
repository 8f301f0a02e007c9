//! One seed: a series of lives on one data directory.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::{Settings, Timestamp};
use lowwater_disk::{Disk, SimDisk};
use lowwater_store::Threads;
use tokio::time::{sleep, timeout};

use crate::clients::{Clients, Ending};
use crate::clock::{BEGINNING, SimClock};
use crate::faults::{Faults, VOLUME_BYTES};
use crate::pool::Pool;
use crate::rolls::RollFault;
use crate::{Audience, Broken, DATA, Node, Site, damage, simulate};

const LIVES: u32 = 25;
/// Short, so that groups go idle and records age within a few lives.
const UNIT: Duration = Duration::from_millis(100);

/// How a life's faults are chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Chance,
    /// It is killed as it starts, in the journal's roll.
    KilledInRoll(RollFault),
    /// It loses power as it starts, or soon after.
    EarlyPowerCut,
    /// It starts with no fault, so that it must succeed.
    CalmStart,
}

/// A broker that is started again and again on a failing drive.
const CRASH_LOOP: [Fate; 4] = [
    Fate::KilledInRoll(RollFault::Unsealed),
    Fate::KilledInRoll(RollFault::TornHeader),
    Fate::EarlyPowerCut,
    Fate::CalmStart,
];

/// What a run went through.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub power_cuts: u64,
    pub kills: u64,
    /// Of those two, how many came before recovery had finished.
    pub crashes_in_recovery: u64,
    pub failed_operations: u64,
    pub flipped_bits: u64,
    pub disk_operations: u64,
    pub sync_sites: BTreeSet<Site>,
    /// Those that the check of the promise to groups has met.
    pub cases: BTreeSet<&'static str>,
}

impl Report {
    /// Power cuts and kills.
    pub fn crashes(&self) -> u64 {
        self.power_cuts + self.kills
    }
}

/// What lasts from one life to the next.
#[derive(Clone)]
pub(crate) struct World {
    pub(crate) disk: SimDisk,
    pub(crate) settings: Settings,
    pub(crate) now: Timestamp,
    pub(crate) clients: Clients,
    /// The worst way in which a life has ended since the clients last checked.
    pub(crate) ending: Ending,
}

/// Settings that make checkpoints, rolls and compaction constant. `more` may override them.
pub(crate) fn settings(more: &[(&str, &[&str])], rng: &mut Rng) -> Settings {
    let choices: [(&str, &[&str]); 7] = [
        ("checkpoint.bytes", &["4KiB", "16KiB", "64KiB"]),
        ("checkpoint.interval.ms", &["100ms", "1m"]),
        ("log.retention.check.interval.ms", &["150ms", "10s"]),
        ("log.cleaner.dedupe.buffer.size", &["1KiB"]),
        ("segment.bytes", &["1KiB", "4KiB"]),
        ("index.interval.bytes", &["100"]),
        ("compression.type", &["producer", "producer", "snappy"]),
    ];
    let mut settings = Settings::default();
    for (name, values) in choices.iter().chain(more) {
        settings.set(name, values[rng.usize(..values.len())]).expect("a valid setting");
    }
    settings
}

fn locate(seed: u64, when: impl Display) -> impl FnOnce(Broken) -> Broken {
    move |Broken(promise)| Broken(format!("seed {seed}, {when}: {promise}"))
}

impl World {
    fn new(clients: Clients, rng: &mut Rng) -> Self {
        let (disk, settings, now) = (SimDisk::new(), settings(&[], rng), BEGINNING);
        disk.set_capacity(VOLUME_BYTES);
        Self { disk, settings, now, clients, ending: Ending::Shutdown }
    }

    fn choose_start_faults(&self, faults: &Faults, rng: &mut Rng) {
        match rng.u8(..8) {
            0 | 1 => faults.crash_within(30, rng),
            // What a kill left unsynced is at risk only until the next syncs.
            3..6 if self.ending == Ending::Kill => faults.crash_within(20, rng),
            3..6 if self.disk.list(Path::new(DATA)).is_err() => faults.crash_within(4, rng),
            2 if rng.bool() => faults.begin(rng),
            _ => {}
        }
    }

    /// Says whether recovery finished, and whether the life ended in a shutdown.
    async fn live(
        &mut self,
        fate: Fate,
        faults: &Faults,
        rng: &mut Rng,
    ) -> Result<(bool, bool), Broken> {
        match fate {
            Fate::Chance => self.choose_start_faults(faults, rng),
            Fate::KilledInRoll(fault) => faults.crash_in_roll(fault),
            Fate::EarlyPowerCut => faults.crash_within(30, rng),
            Fate::CalmStart => {}
        }
        let error_ms = self.clients.audience().map_or(0, |it| it.choose_clock_error(rng));
        let (disk, settings) = (self.disk.clone(), self.settings.clone());
        let threads =
            if rng.bool() { Threads::Inline } else { Threads::Scheduled(Pool::new(rng.fork())) };
        let clock = SimClock::new(self.now, error_ms);
        let node = match Node::open_with(disk, settings, clock, threads, rng.u64(..)).await {
            Ok(node) => node,
            Err(_) if faults.excuse_errors() => return Ok((false, false)),
            Err(error) => return Err(Broken(format!("it does not start: {error}"))),
        };
        let was_closed = self.work(&node, faults, rng).await;
        self.now = node.now();
        Ok((true, was_closed?))
    }

    async fn work(&mut self, node: &Node, faults: &Faults, rng: &mut Rng) -> Result<bool, Broken> {
        // Checks that write may meet a fault, and then leave the next life to check again.
        if !self.clients.check(node, self.ending, faults).await? {
            return Ok(false);
        }
        self.ending = Ending::Shutdown;
        if rng.u8(..4) > 0 {
            faults.crash_within(250, rng);
        }
        if rng.u8(..3) == 0 {
            faults.begin(rng);
        }
        self.clients.work(node, faults, rng).await?;
        if faults.will_crash() || !node.is_ready() {
            return Ok(false);
        }
        faults.end();
        sleep(Duration::from_secs(2)).await;
        if node.is_ready() {
            self.clients.check_writable(node, faults).await?;
        }
        Ok(rng.bool() && node.close().await.is_ok())
    }

    fn pass_life(
        &mut self,
        fate: Fate,
        rng: &mut Rng,
        skipped: Option<Site>,
        report: &mut Report,
    ) -> Result<(), Broken> {
        let faults = Faults::attach(&self.disk, rng.fork(), skipped);
        let lived = simulate(async {
            timeout(Duration::from_secs(600), self.live(fate, &faults, rng)).await
        });
        let lived = lived.unwrap_or_else(|_| Err(Broken("it hangs".into())));
        report.disk_operations += self.disk.operations();
        let (disk, failures, sites) = faults.detach();
        report.failed_operations += failures;
        report.sync_sites.extend(sites);
        let (has_recovered, was_closed) = lived?;

        let loses_power = match fate {
            Fate::KilledInRoll(_) => false,
            Fate::EarlyPowerCut => true,
            Fate::Chance | Fate::CalmStart => rng.bool() || self.ending == Ending::Kill,
        };
        self.disk = if loses_power { disk.after_power_cut(rng) } else { disk };
        let downtime = Duration::from_millis(if rng.u8(..4) == 0 { 1500 } else { rng.u64(..300) });
        self.now = self.now + downtime;
        self.clients.audience().into_iter().for_each(|it| it.note_downtime(downtime));
        if !was_closed {
            // A sync that failed has lost pages as surely as a power cut does.
            self.ending = self.ending.max(if loses_power || failures > 0 {
                Ending::PowerCut
            } else {
                Ending::Kill
            });
            *if loses_power { &mut report.power_cuts } else { &mut report.kills } += 1;
            report.crashes_in_recovery += u64::from(!has_recovered);
        }
        Ok(self.clients.check_disk(&self.disk)?)
    }
}

/// Runs one seed, and adds what it went through to `report`. `skipped` is a sync to take out.
pub fn run(seed: u64, skipped: Option<Site>, report: &mut Report) -> Result<(), Broken> {
    let mut rng = Rng::with_seed(seed);
    let mut world = World::new(Clients::default(), &mut rng);
    for life in 0..LIVES {
        world
            .pass_life(Fate::Chance, &mut rng, skipped, report)
            .map_err(locate(seed, format!("life {life}")))?;
    }
    // The two endings each have their own disk and dice, so that neither changes the other.
    let mut looping = World { disk: world.disk.after_kill(), ..world.clone() };
    let mut loop_rng = Rng::with_seed(!seed);
    for (life, fate) in (LIVES..).zip(CRASH_LOOP) {
        looping
            .pass_life(fate, &mut loop_rng, skipped, report)
            .map_err(locate(seed, format!("life {life}")))?;
    }
    report.flipped_bits += damage::try_flips(world, &mut rng).map_err(locate(seed, "the end"))?;
    Ok(())
}

/// Runs one seed of the promise to consumer groups, under the same faults and a clock that is often
/// wrong.
pub fn run_groups(seed: u64, skipped: Option<Site>, report: &mut Report) -> Result<(), Broken> {
    let mut rng = Rng::with_seed(seed);
    let audience = Audience::new(UNIT, seed.is_multiple_of(3));
    let mut world = World::new(Clients::around(audience), &mut rng);
    world.settings.set("group.initial.rebalance.delay.ms", "0").expect("a valid setting");
    for life in 0..LIVES {
        world
            .pass_life(Fate::Chance, &mut rng, skipped, report)
            .map_err(locate(seed, format!("life {life} of the groups")))?;
    }
    let World { disk, settings, now, mut clients, .. } = world;
    let audience = clients.audience().expect("it was put there");
    let finished = simulate(async {
        let node = Node::open(disk, settings, now, rng.u64(..)).await;
        let node = node.map_err(|error| Broken(format!("it does not start: {error}")))?;
        Ok(audience.finish(&node, &mut rng).await?)
    });
    report.cases.extend(audience.cases());
    finished.map_err(locate(seed, "the end of the groups"))
}
