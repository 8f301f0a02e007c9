//! `bench --compaction`: fills one partition while compaction is paused, and times one run.
//!
//! A value is its record's offset in 16 hex digits, then random letters.

use std::io::Write;
use std::time::Instant;

use lowwater_api::Topic;
use lowwater_client::Client;
use lowwater_command::output::{self, Style, count};
use lowwater_command::{Result, failure};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::task::yield_now;
use ureq::http::Method;

use super::report::verdict;
use super::target::ScratchTopic;
use super::workload::STAMP_BYTES;

const GOAL_MB_PER_SECOND: f64 = 150.0;
const REQUEST_BYTES: usize = 2 << 20;
const SEED: u64 = 1;

#[derive(Clone, Copy, Serialize)]
pub struct Shape {
    pub records: u64,
    pub keys: u64,
    pub record_bytes: u64,
}

#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    shape: Shape,
    bytes_before: u64,
    bytes_after: u64,
    seconds: f64,
    mb_per_second: f64,
    goal_mb_per_second: f64,
}

/// What has been written.
struct Log {
    filler: String,
    /// By key, the offset of its last record.
    latest: Vec<u64>,
}

#[derive(Deserialize)]
struct Survivor<'a> {
    offset: u64,
    key: &'a str,
    value_text: &'a str,
}

pub async fn measure(client: &Client, shape: Shape) -> Result<Report> {
    if shape.keys > shape.records {
        return Err(failure!("--keys is more than --records; give at most {}", shape.records));
    }
    let config = json!({
        "cleanup.policy": "compact",
        "min.compaction.lag.ms": "365d",
        "max.compaction.lag.ms": "-1",
        "retention.max.ms": "-1",
        "retention.max.bytes": "-1",
    });
    let topic = ScratchTopic::create(client, 1, config)?;
    let path = &topic.path;
    let size = || -> Result<u64> {
        Ok(client.get(path)?.parse::<Topic>()?.partitions.iter().map(|it| it.bytes).sum())
    };
    let log = Log::write(client, path, shape).await?;
    let bytes_before = size()?;

    // The clock starts first, since a background check may begin as soon as the lag is lifted.
    let began = Instant::now();
    client.send_json(
        Method::PATCH,
        path,
        &json!({ "config": { "min.compaction.lag.ms": "0" } }),
    )?;
    client.run_retention(path)?;
    let seconds = began.elapsed().as_secs_f64();

    log.verify(client, path).await?;
    Ok(Report {
        shape,
        bytes_before,
        bytes_after: size()?,
        seconds,
        mb_per_second: bytes_before as f64 / 1e6 / seconds,
        goal_mb_per_second: GOAL_MB_PER_SECOND,
    })
}

impl Log {
    /// Writes each key once, and then keys at random.
    async fn write(client: &Client, path: &str, shape: Shape) -> Result<Self> {
        let mut random = fastrand::Rng::with_seed(SEED);
        let filler = String::from_iter(
            (STAMP_BYTES as u64..shape.record_bytes).map(|_| random.alphabetic()),
        );
        let mut latest = vec![0; shape.keys as usize];
        let progress =
            output::progress(Some(shape.records), "{wide_bar} {human_pos}/{human_len} records");
        let mut body = Vec::new();
        for offset in 0..shape.records {
            let key = if offset < shape.keys { offset } else { random.u64(..shape.keys) };
            latest[key as usize] = offset;
            writeln!(body, "{{\"key\":\"{key:010}\",\"value_text\":\"{offset:016x}{filler}\"}}")
                .expect("a vector takes any write");
            if body.len() >= REQUEST_BYTES || offset + 1 == shape.records {
                client.post_lines(&format!("{path}/records?partition=0"), &[], &body)?;
                body.clear();
                progress.set_position(offset + 1);
                // Lets a signal in.
                yield_now().await;
            }
        }
        Ok(Self { filler, latest })
    }

    /// Checks that the topic has each key's latest value, at its own offset, and nothing else.
    async fn verify(&self, client: &Client, path: &str) -> Result<()> {
        let (mut from, mut least_next, mut found) = (0, 0, 0);
        loop {
            let query = format!("offset={from}&max_records=10000&values=text");
            let page = client.get_lines(&format!("{path}/partitions/0/records?{query}"))?;
            for line in page.lines() {
                let record: Survivor = lowwater_client::parse(line)?;
                if record.offset < least_next || !self.is_latest(&record) {
                    let offset = record.offset;
                    return Err(failure!(
                        "after compaction, offset {offset} is not its key's latest value"
                    ));
                }
                (least_next, found) = (record.offset + 1, found + 1);
            }
            if std::mem::replace(&mut from, page.next_offset()?) == from {
                break;
            }
            yield_now().await;
        }
        match self.latest.len() {
            keys if keys == found => Ok(()),
            keys => Err(failure!("{keys} keys were written, but {found} survived compaction")),
        }
    }

    fn is_latest(&self, record: &Survivor) -> bool {
        let latest = record.key.parse().ok().and_then(|key: usize| self.latest.get(key));
        latest == Some(&record.offset)
            && record.value_text == format!("{:016x}{}", record.offset, self.filler)
    }
}

impl Report {
    pub fn print(&self, style: Style) -> Result<()> {
        let Self { shape, seconds, mb_per_second: rate, goal_mb_per_second: goal, .. } = self;
        let [before, after] = [self.bytes_before, self.bytes_after].map(|it| it as f64 / 1e6);
        let (records, keys) = (count(shape.records, "record"), count(shape.keys, "key"));
        let (size, verdict) = (shape.record_bytes, verdict(rate >= goal));
        let text = format!(
            "Compacted {records} of {size} bytes over {keys}: {before:.1} MB to {after:.1} MB in {seconds:.2}s.\n\
             Each key's latest value survived, and nothing else.\n\
             {rate:.1} MB/s of log; the goal of {goal} is {verdict}."
        );
        style.report(&text, self)
    }
}

#[cfg(test)]
mod tests {
    use super::{Log, Survivor};

    #[test]
    fn only_a_keys_latest_value_passes() {
        let log = Log { filler: "x".into(), latest: vec![2, 1] };
        let passes = |offset, key, value_text| log.is_latest(&Survivor { offset, key, value_text });
        assert!(passes(2, "0", "0000000000000002x"));
        assert!(!passes(0, "0", "0000000000000000x"), "superseded");
        assert!(!passes(2, "0", "0000000000000002y"), "changed");
        assert!(!passes(2, "7", "0000000000000002x"), "never written");
    }
}
