//! `bench --idempotence`: what safe retries cost, from the same load with and without them.

use std::time::Duration;

use lowwater_command::Result;
use lowwater_command::output::{self, Style, count, print_table};
use serde::Serialize;

use super::driver::Protocol;
use super::report::{Row, median_ratio, verdict};
use super::target::Target;
use super::workload::Shape;

const GOAL: f64 = 0.9;
/// A name, writers, records in a request, and bytes in a record.
const LOADS: [(&str, u32, u32, u64); 2] = [("64 writers", 64, 1, 100), ("bulk", 8, 128, 1024)];

#[derive(Serialize)]
pub struct Report {
    seconds_per_run: f64,
    rounds: u32,
    goal: f64,
    results: Vec<Comparison>,
}

#[derive(Serialize)]
struct Comparison {
    load: &'static str,
    without: Row,
    with: Row,
    ratio: f64,
}

pub async fn measure(
    target: &Target<'_>,
    protocols: &[Protocol],
    base: &Shape,
    duration: Duration,
    rounds: u32,
) -> Result<Report> {
    let mut pairs = Vec::new();
    for &protocol in protocols {
        for (load, writers, batch, record_bytes) in LOADS {
            let shape = Shape { protocol, writers, batch, record_bytes, ..base.clone() };
            let side = |idempotent| (Shape { idempotent, ..shape.clone() }, Vec::new());
            pairs.push((load, [side(false), side(true)]));
        }
    }
    let runs = u64::from(rounds) * 2 * pairs.len() as u64;
    let progress = output::progress(Some(runs), "{bar:30} {pos}/{len} {msg}");
    for (load, sides) in &mut pairs {
        for round in 0..rounds as usize {
            // Each goes first in turn, since a run pays for what the last left the disk to do.
            for side in [round % 2, 1 - round % 2] {
                let (shape, samples) = &mut sides[side];
                progress.set_message(format!("{}, {load}", shape.protocol.name()));
                samples.push(target.run(shape, duration).await?);
                progress.inc(1);
            }
        }
    }
    let results = pairs.into_iter().map(|(load, sides)| {
        let ratio = median_ratio(&sides[1].1, &sides[0].1, |it| it.records_per_second);
        let [without, with] = sides.map(|(shape, samples)| Row::new(shape, samples));
        Comparison { load, without, with, ratio }
    });
    let seconds_per_run = duration.as_secs_f64();
    Ok(Report { seconds_per_run, rounds, goal: GOAL, results: results.collect() })
}

impl Report {
    pub fn print(&self, style: Style) -> Result<()> {
        if let Style::Json = style {
            return output::print_json(self);
        }
        output::print(&format!(
            "Records a second without and with idempotence; the median of {} of {}s; \
             every record was read back.\n",
            count(self.rounds.into(), "run"),
            self.seconds_per_run,
        ))?;
        let rows = self.results.iter().map(|Comparison { load, without, with, ratio }| {
            [
                with.shape.protocol.name().to_owned(),
                (*load).to_owned(),
                format!("{:.0}", without.median.records_per_second),
                format!("{:.0}", with.median.records_per_second),
                format!("{ratio:.2}"),
                format!("{GOAL:.2}"),
                verdict(*ratio >= GOAL).to_owned(),
            ]
        });
        print_table(["PROTOCOL", "LOAD", "WITHOUT", "WITH", "RATIO", "GOAL", ""], rows)
    }
}
