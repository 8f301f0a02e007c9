//! `bench --compare`: the same loads on lowwater and on other brokers, taking turns.

mod report;

use std::path::Path;
use std::time::Duration;

use lowwater_command::{Result, output};
use serde::Serialize;

use super::driver::Protocol;
use super::machine::{Ceilings, CpuTimes};
use super::report::Sample;
use super::target::{Peer, Target};
use super::workload::Shape;
use report::Report;

/// Lets a broker finish removing the last run's topic.
const PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Load {
    /// 1 writer of 100-byte records
    One,
    /// 64 such writers
    Many,
    /// The same over 64 partitions
    ManySpread,
    /// 8 writers of 128 records of 1 KiB; reading them back is the figure for consuming
    Bulk,
    /// The same over 64 partitions
    BulkSpread,
    /// The same over 1,000 partitions, with 16 records in a batch
    BulkWide,
    /// 20,000 keyed records of 1 KiB a second, with retention and compaction at work
    Latency,
}

impl Load {
    fn shape(self) -> Shape {
        let many = Shape { writers: 64, ..Shape::default() };
        let bulk = Shape { writers: 8, batch: 128, record_bytes: 1024, ..Shape::default() };
        match self {
            Self::One => Shape::default(),
            Self::Many => many,
            Self::ManySpread => Shape { partitions: 64, ..many },
            Self::Bulk => bulk,
            Self::BulkSpread => Shape { partitions: 64, ..bulk },
            Self::BulkWide => Shape { partitions: 1000, batch: 16, batches: 8, ..bulk },
            Self::Latency => Shape { batch: 20, rate: Some(20_000), keeps_house: true, ..bulk },
        }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Role {
    Kafka,
    Http,
    Redis,
    Nats,
    OtherKafka,
}

impl Role {
    fn takes(self, load: Load) -> bool {
        match load {
            Load::BulkWide => matches!(self, Self::Kafka | Self::OtherKafka),
            Load::Latency => matches!(self, Self::Kafka | Self::OtherKafka | Self::Redis),
            _ => true,
        }
    }
}

struct Contender<'a> {
    role: Role,
    name: String,
    peer: Option<&'a Peer>,
}

/// All runs of one load on one broker, in the order of the rounds.
#[derive(Serialize)]
struct Series {
    broker: Role,
    name: String,
    load: Load,
    runs: Vec<Sample>,
}

pub struct Plan<'a> {
    pub loads: &'a [Load],
    pub peers: &'a [Peer],
    pub sync_dir: &'a Path,
    pub rounds: u32,
    pub duration: Duration,
    pub latency_duration: Duration,
}

async fn contenders(peers: &[Peer]) -> Result<Vec<Contender<'_>>> {
    let ours = |role, name: &str| Contender { role, name: name.into(), peer: None };
    let mut all = vec![
        ours(Role::Kafka, "lowwater, Kafka protocol"),
        ours(Role::Http, "lowwater, HTTP with JSON"),
    ];
    for peer in peers {
        let role = match peer {
            Peer::Redis(_) => Role::Redis,
            Peer::Nats(_) => Role::Nats,
            Peer::Kafka(_) => Role::OtherKafka,
        };
        all.push(Contender { role, name: peer.describe().await?, peer: Some(peer) });
    }
    Ok(all)
}

impl Contender<'_> {
    async fn run(&self, target: &Target<'_>, load: Load, duration: Duration) -> Result<Sample> {
        // What the last run left for the disk to do must not fall on this one.
        tokio::time::sleep(PAUSE).await;
        rustix::fs::sync();
        let protocol = if self.role == Role::Http { Protocol::Http } else { Protocol::Kafka };
        let shape = Shape { protocol, ..load.shape() };
        match self.peer {
            Some(peer) => peer.run(&shape, duration).await,
            None => target.run(&shape, duration).await,
        }
    }
}

pub async fn measure(target: &Target<'_>, plan: Plan<'_>) -> Result<Report> {
    let contenders = contenders(plan.peers).await?;
    let mut entries = Vec::new();
    for &load in plan.loads {
        for contender in contenders.iter().filter(|it| it.role.takes(load)) {
            let name = contender.name.clone();
            entries
                .push((contender, Series { broker: contender.role, name, load, runs: Vec::new() }));
        }
    }
    let runs = u64::from(plan.rounds) * entries.len() as u64;
    let progress = output::progress(Some(runs), "{bar:30} {pos}/{len} {msg}");
    for contender in &contenders {
        progress.set_message(format!("warming up {}", contender.name));
        contender.run(target, Load::Many, plan.duration).await?;
        contender.run(target, Load::Bulk, plan.duration).await?;
    }
    let (cpu_before, mut ceilings) = (CpuTimes::now(), Vec::new());
    for round in 0..plan.rounds as usize {
        progress.set_message("the disk and loopback");
        ceilings.push(Ceilings::measure(plan.sync_dir, plan.duration / 4)?);
        for rivals in entries.chunk_by_mut(|a, b| a.1.load == b.1.load) {
            // Each goes first in turn.
            for turn in round..round + rivals.len() {
                let (contender, series) = &mut rivals[turn % rivals.len()];
                let is_paced = series.load == Load::Latency;
                let duration = if is_paced { plan.latency_duration } else { plan.duration };
                progress.set_message(format!("{}; {}", series.name, series.load.shape()));
                series.runs.push(contender.run(target, series.load, duration).await?);
                progress.inc(1);
            }
        }
    }
    let series = entries.into_iter().map(|(_, series)| series).collect();
    Ok(Report::new(&plan, series, &ceilings, CpuTimes::since(cpu_before)))
}
