//! The figures of a comparison, and the goals that they must meet.

use lowwater_command::Result;
use lowwater_command::output::{self, Style, count, print_table};
use serde::Serialize;

use super::{Load, Plan, Role, Series};
use crate::machine::{Ceilings, CpuTimes};
use crate::report::{Sample, median, median_ratio, verdict};

/// One figure of one load.
#[derive(Clone, Copy)]
struct Work {
    name: &'static str,
    unit: &'static str,
    load: Load,
    figure: fn(&Sample) -> f64,
}

const fn acks(name: &'static str, load: Load) -> Work {
    Work { name, unit: "acks/s", load, figure: |run| run.acks_per_second }
}

const fn megabytes(name: &'static str, load: Load) -> Work {
    Work { name, unit: "MB/s", load, figure: |run| run.mb_per_second }
}

const fn latency(name: &'static str, figure: fn(&Sample) -> f64) -> Work {
    Work { name, unit: "ms", load: Load::Latency, figure }
}

const ONE: Work = acks("1 writer", Load::One);
const MANY: Work = acks("64 writers", Load::Many);
const MANY_SPREAD: Work = acks("64 writers, 64 partitions", Load::ManySpread);
const BULK: Work = megabytes("bulk", Load::Bulk);
const BULK_SPREAD: Work = megabytes("bulk, 64 partitions", Load::BulkSpread);
const BULK_WIDE: Work = megabytes("bulk, 1,000 partitions", Load::BulkWide);
const CONSUME: Work =
    Work { name: "consume", figure: |run| run.read_mb_per_second.unwrap_or(0.0), ..BULK };
const P50: Work = latency("latency, p50", |run| run.p50_ms);
const P99: Work = latency("latency, p99", |run| run.p99_ms);
const P999: Work = latency("latency, p99.9", |run| run.p999_ms);
const WORKS: [Work; 10] =
    [ONE, MANY, MANY_SPREAD, BULK, BULK_SPREAD, BULK_WIDE, CONSUME, P50, P99, P999];

/// The work, our protocol, whom it is set against and at what, and how many times as good it should be.
const GOALS: [(Work, Role, Role, Work, f64); 13] = [
    (ONE, Role::Kafka, Role::Redis, ONE, 1.0),
    (MANY, Role::Kafka, Role::Redis, MANY, 1.1),
    (MANY_SPREAD, Role::Kafka, Role::Redis, MANY_SPREAD, 1.1),
    (BULK, Role::Kafka, Role::Nats, BULK, 2.5),
    (BULK_SPREAD, Role::Kafka, Role::Nats, BULK_SPREAD, 2.5),
    (BULK_WIDE, Role::Kafka, Role::Kafka, BULK_SPREAD, 0.7),
    (CONSUME, Role::Kafka, Role::Redis, CONSUME, 1.5),
    (P99, Role::Kafka, Role::Redis, P99, 1.0),
    (MANY, Role::Http, Role::Redis, MANY, 0.8),
    (MANY_SPREAD, Role::Http, Role::Redis, MANY_SPREAD, 0.8),
    (BULK, Role::Http, Role::Nats, BULK, 1.5),
    (BULK_SPREAD, Role::Http, Role::Nats, BULK_SPREAD, 1.5),
    (CONSUME, Role::Http, Role::Nats, CONSUME, 2.0),
];

#[derive(Serialize)]
pub struct Report {
    rounds: u32,
    seconds_per_run: f64,
    seconds_per_latency_run: f64,
    stolen_cpu_percent: Option<f64>,
    ceilings: Ceilings,
    medians: Vec<Figure>,
    goals: Vec<Goal>,
    series: Vec<Series>,
}

#[derive(Serialize)]
struct Figure {
    work: &'static str,
    broker: Role,
    name: String,
    value: f64,
    unit: &'static str,
    cpu_us_per_record: Option<f64>,
}

#[derive(Serialize)]
struct Goal {
    work: &'static str,
    name: String,
    against: String,
    /// How many times as good. For a latency, that is the other's over ours.
    ratio: f64,
    goal: f64,
}

impl Figure {
    fn new(work: Work, series: &Series) -> Self {
        let run = median(series.runs.iter().collect(), |run| (work.figure)(run));
        Self {
            work: work.name,
            broker: series.broker,
            name: series.name.clone(),
            value: (work.figure)(run),
            unit: work.unit,
            // The CPU time is that of writing.
            cpu_us_per_record: run.cpu_us_per_record.filter(|_| work.name != CONSUME.name),
        }
    }
}

impl Report {
    pub(super) fn new(
        plan: &Plan<'_>,
        series: Vec<Series>,
        ceilings: &[Ceilings],
        cpu: Option<CpuTimes>,
    ) -> Self {
        let all = &series;
        let of = |work: Work| all.iter().filter(move |series| series.load == work.load);
        let goal = |(work, ours, theirs, their_work, goal): (Work, Role, Role, Work, f64)| {
            let ours = of(work).find(|series| series.broker == ours)?;
            let theirs = of(their_work).find(|series| series.broker == theirs)?;
            let (above, below) =
                if work.load == Load::Latency { (theirs, ours) } else { (ours, theirs) };
            let ratio = median_ratio(&above.runs, &below.runs, work.figure);
            let against = if ours.broker == theirs.broker { their_work.name } else { &theirs.name };
            let (name, against) = (ours.name.clone(), against.to_owned());
            Some(Goal { work: work.name, name, against, ratio, goal })
        };
        let ceiling =
            |figure: fn(&Ceilings) -> f64| median(ceilings.iter().map(figure).collect(), |it| *it);
        Self {
            rounds: plan.rounds,
            seconds_per_run: plan.duration.as_secs_f64(),
            seconds_per_latency_run: plan.latency_duration.as_secs_f64(),
            stolen_cpu_percent: cpu.map(CpuTimes::stolen_percent),
            ceilings: Ceilings {
                syncs_per_second: ceiling(|it| it.syncs_per_second),
                appended_mb_per_second: ceiling(|it| it.appended_mb_per_second),
                rewritten_mb_per_second: ceiling(|it| it.rewritten_mb_per_second),
                round_trips_per_second: ceiling(|it| it.round_trips_per_second),
                loopback_mb_per_second: ceiling(|it| it.loopback_mb_per_second),
            },
            medians: Vec::from_iter(
                WORKS.into_iter().flat_map(|work| of(work).map(move |it| Figure::new(work, it))),
            ),
            goals: GOALS.into_iter().filter_map(goal).collect(),
            series,
        }
    }

    pub fn print(&self, style: Style) -> Result<()> {
        if let Style::Json = style {
            return output::print_json(self);
        }
        let ceilings = self.ceilings;
        output::print(&format!(
            "The median of {} of {}s, or {}s for latency; every record was read back.\n\
             The disk: {:.0} small syncs a second. Synced each MiB, {:.0} MB/s to a new file and \
             {:.0} MB/s over an old one.\n\
             Loopback: {:.0} round trips a second, and {:.0} MB/s a MiB at a time.\n\
             Stolen CPU time: {}. CPU time a record includes the load generator's.\n",
            count(self.rounds.into(), "run"),
            self.seconds_per_run,
            self.seconds_per_latency_run,
            ceilings.syncs_per_second,
            ceilings.appended_mb_per_second,
            ceilings.rewritten_mb_per_second,
            ceilings.round_trips_per_second,
            ceilings.loopback_mb_per_second,
            self.stolen_cpu_percent.map_or("unknown".into(), |share| format!("{share:.1}%")),
        ))?;
        let rows = self.medians.iter().map(|it| {
            let decimals = if it.value < 100.0 { 2 } else { 0 };
            let cpu = it.cpu_us_per_record.map_or("-".into(), |micros| format!("{micros:.1}us"));
            [it.work.into(), it.name.clone(), format!("{:.decimals$} {}", it.value, it.unit), cpu]
        });
        print_table(["WORK", "BROKER", "MEDIAN", "CPU A RECORD"], rows)?;
        if self.goals.is_empty() {
            return Ok(());
        }
        output::print("")?;
        let rows = self.goals.iter().map(|Goal { work, name, against, ratio, goal }| {
            let (figures, is_met) = ([ratio, goal].map(|it| format!("{it:.2}")), ratio >= goal);
            let [ratio, goal] = figures;
            [(*work).into(), name.clone(), against.clone(), ratio, goal, verdict(is_met).into()]
        });
        print_table(["WORK", "BROKER", "AGAINST", "TIMES AS GOOD", "GOAL", ""], rows)
    }
}
