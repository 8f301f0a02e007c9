//! The figures of a benchmark, for people and as JSON.

use std::path::Path;
use std::time::Duration;

use lowwater_command::Result;
use lowwater_command::output::{self, count, print_table};
use serde::Serialize;

use super::load::Outcome;
use super::machine::CpuTimes;
use super::workload::Shape;

/// The figures of one run. An ack is one acknowledged request, and MB counts values alone.
#[derive(Clone, Serialize)]
pub struct Sample {
    pub acks_per_second: f64,
    pub records_per_second: f64,
    pub mb_per_second: f64,
    /// Of reading all back afterwards, on one connection.
    pub read_mb_per_second: Option<f64>,
    /// Of the whole machine while it wrote, so with the load generator's share.
    pub cpu_us_per_record: Option<f64>,
    stolen_cpu_percent: Option<f64>,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
    pub max_ms: f64,
    records_read_back: u64,
}

impl Sample {
    pub fn new(shape: &Shape, outcome: &Outcome) -> Self {
        let Outcome { requests, elapsed, cpu, latencies, reading } = outcome;
        let (seconds, records) = (elapsed.as_secs_f64(), requests * shape.records_a_request());
        let megabytes = (records * shape.record_bytes) as f64 / 1e6;
        Self {
            acks_per_second: *requests as f64 / seconds,
            records_per_second: records as f64 / seconds,
            mb_per_second: megabytes / seconds,
            read_mb_per_second: reading.map(|reading| megabytes / reading.as_secs_f64()),
            cpu_us_per_record: cpu.map(|cpu| cpu.busy * 1e6 / records as f64),
            stolen_cpu_percent: cpu.map(CpuTimes::stolen_percent),
            p50_ms: latencies.millis_at(0.5),
            p99_ms: latencies.millis_at(0.99),
            p999_ms: latencies.millis_at(0.999),
            max_ms: latencies.millis_at(1.0),
            records_read_back: records,
        }
    }
}

#[derive(Serialize)]
pub struct Report {
    seconds_per_run: f64,
    rounds: u64,
    sync_dir: String,
    raw_syncs_per_second: f64,
    results: Vec<Row>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ratios: Option<Ratios>,
}

#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub shape: Shape,
    /// The run with the median rate.
    #[serde(flatten)]
    pub median: Sample,
    acks_per_second_by_round: Vec<f64>,
}

impl Row {
    pub fn new(shape: Shape, samples: Vec<Sample>) -> Self {
        Self {
            shape,
            acks_per_second_by_round: samples.iter().map(|it| it.acks_per_second).collect(),
            median: median(samples, |it| it.acks_per_second),
        }
    }
}

/// All with `durability=fsync`.
#[derive(Serialize)]
struct Ratios {
    one_writer_to_raw_sync: f64,
    many_writers_to_one: f64,
    many_partitions_to_one: f64,
}

impl Report {
    pub fn new(
        sync_dir: &Path,
        duration: Duration,
        sync_rates: Vec<f64>,
        runs: impl Iterator<Item = (Shape, Vec<Sample>)>,
        is_standard: bool,
    ) -> Self {
        let rounds = sync_rates.len() as u64;
        let raw_syncs_per_second = median(sync_rates, |rate| *rate);
        let results: Vec<Row> = runs.map(|(shape, samples)| Row::new(shape, samples)).collect();
        let rate = |row: usize| results[row].median.acks_per_second;
        let ratios = is_standard.then(|| Ratios {
            one_writer_to_raw_sync: rate(0) / raw_syncs_per_second,
            many_writers_to_one: rate(1) / rate(0),
            many_partitions_to_one: rate(2) / rate(1),
        });
        let (seconds_per_run, sync_dir) = (duration.as_secs_f64(), sync_dir.display().to_string());
        Self { seconds_per_run, rounds, sync_dir, raw_syncs_per_second, results, ratios }
    }

    pub fn print(&self) -> Result<()> {
        let Shape { protocol, record_bytes, batch, rate, .. } = self.results[0].shape;
        output::print(&format!(
            "Records of {record_bytes} bytes, {batch} a request, over {}; the median of {} of {}s; \
             every record was read back.\n",
            protocol.name(),
            count(self.rounds, "run"),
            self.seconds_per_run,
        ))?;
        if let Some(rate) = rate {
            output::print(&format!(
                "Records offered a second: {rate}. Latency runs from when one was due until \
                 it was read.\n"
            ))?;
        }
        let rows = self.results.iter().map(|Row { shape, median, .. }| {
            [
                shape.durability.clone(),
                shape.writers.to_string(),
                shape.partitions.to_string(),
                format!("{:.0}", median.acks_per_second),
                format!("{:.0}", median.records_per_second),
                format!("{:.2}", median.mb_per_second),
                median.read_mb_per_second.map_or("-".into(), |rate| format!("{rate:.2}")),
                format!("{:.2}ms", median.p50_ms),
                format!("{:.2}ms", median.p99_ms),
                format!("{:.2}ms", median.p999_ms),
                format!("{:.2}ms", median.max_ms),
            ]
        });
        #[rustfmt::skip]
        let header = [
            "DURABILITY", "WRITERS", "PARTITIONS", "ACKS/S", "RECORDS/S", "MB/S", "READ MB/S",
            "P50", "P99", "P99.9", "MAX",
        ];
        print_table(header, rows)?;
        output::print(&format!(
            "\nRaw sync rate in {:?}: {:.0} a second (100-byte pwrite and fdatasync).",
            self.sync_dir, self.raw_syncs_per_second
        ))?;
        let Some(ratios) = &self.ratios else { return Ok(()) };
        let rows = [
            ("1 writer to the raw sync rate", ratios.one_writer_to_raw_sync, 0.25),
            ("64 writers to 1 writer", ratios.many_writers_to_one, 10.0),
            ("64 partitions to 1 partition", ratios.many_partitions_to_one, 0.8),
        ];
        let rows = rows.map(|(name, ratio, goal)| {
            let verdict = verdict(ratio >= goal);
            [name.to_owned(), format!("{ratio:.2}"), format!("{goal:.2}"), verdict.to_owned()]
        });
        output::print("")?;
        print_table(["WITH FSYNC", "RATIO", "GOAL", ""], rows)
    }
}

pub fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "missed" }
}

/// Of an even number of items, the lower of the middle two.
pub fn median<T>(mut items: Vec<T>, key: impl Fn(&T) -> f64) -> T {
    items.sort_by(|a, b| key(a).total_cmp(&key(b)));
    items.swap_remove((items.len() - 1) / 2)
}

/// Each run is set against its neighbour in time, so that the machine's drift cancels.
pub fn median_ratio(above: &[Sample], below: &[Sample], figure: impl Fn(&Sample) -> f64) -> f64 {
    median(above.iter().zip(below).map(|(a, b)| figure(a) / figure(b)).collect(), |ratio| *ratio)
}
