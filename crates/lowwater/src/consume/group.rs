//! `consume --group`: poll, write, wait until the reader has taken it all, and only then ack.
//!
//! A write may block for ever, so it has a thread of its own. The main thread extends the lease
//! meanwhile, and gives it back however the command ends.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use indicatif::ProgressBar;
use lowwater_api::{Gap, Group, Partition, requests};
use lowwater_client::{Client, group_path};
use lowwater_command::output::{self, Lines, Style, count};
use lowwater_command::{Result, failure, process};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use tokio::runtime::Builder;
use tokio::time::{Instant, sleep};
use ureq::http::Method;

use super::lease::Lease;
use super::{Args, LOOK_EVERY, PAGE_RECORDS, Printer, pipe};

/// After a signal, how long the records in hand have to be written and acked.
const GRACE: Duration = Duration::from_secs(1);

/// What is needed of [`lowwater_api::Delivery`], with its records still as text.
#[derive(Deserialize)]
struct Delivery<'a> {
    #[serde(borrow)]
    records: Vec<&'a RawValue>,
    receipt: Option<String>,
    gaps: Vec<Gap>,
}

#[derive(Deserialize)]
struct Place<'a> {
    partition: u32,
    offset: u64,
    #[serde(borrow)]
    value: Option<&'a RawValue>,
}

pub fn run(args: Args, group: String, client: &Client, style: Style) -> Result<()> {
    let Some(start) = args.from.in_every_partition() else {
        return Err(failure!(
            "with --group, --from takes earliest, latest or a time; \
                 move a group to an offset with `lowwater group reset`"
        ));
    };
    let path = group_path(&group, "");
    client.send_json(
        Method::PUT,
        &path,
        &requests::Subscription { topics: vec![args.topic.clone()], start: Some(start) },
    )?;
    let lease = Arc::new(Lease::new(client, group.clone()));
    let (follows, renewal) = (args.follow, args.lease / 3);
    let worker = Worker { client: client.clone(), lease: lease.clone(), group, args };

    let runtime = process::runtime(Builder::new_current_thread())?;
    let outcome = runtime.block_on(async {
        let mut signal = std::pin::pin!(process::stop_signal()?);
        let mut writer = tokio::task::spawn_blocking(move || worker.run(style));
        let name = loop {
            tokio::select! {
                outcome = &mut writer => return outcome.map_err(|error| failure!("{error}"))?,
                name = &mut signal => break name,
                () = sleep(renewal) => lease.extend(),
            }
        };
        lease.stop();
        let deadline = Instant::now() + GRACE;
        while lease.is_taken() && Instant::now() < deadline {
            sleep(GRACE / 100).await;
        }
        if follows { Ok(()) } else { Err(failure!("stopped by {name}")) }
    });
    lease.release();
    runtime.shutdown_background();
    outcome
}

struct Worker {
    client: Client,
    lease: Arc<Lease>,
    group: String,
    args: Args,
}

/// The end of the log as the command began, in each partition where the group is not yet there.
type Ends = BTreeMap<u32, u64>;

/// Why a poll gets nothing from a partition in which the group has not reached the end.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Obstacle {
    Transaction,
    /// Its worker may have died, so the command sees the records committed, or takes them.
    Lease,
}

impl Obstacle {
    /// `partition` is as it was before the poll, so a transaction that has just ended is not
    /// mistaken for a lease.
    fn at(offset: u64, partition: &Partition) -> Self {
        if offset >= partition.last_stable_offset { Self::Transaction } else { Self::Lease }
    }

    fn note(self, partitions: usize) {
        let partitions = count(partitions as u64, "partition");
        output::note(&match self {
            Self::Transaction => format!("Waiting for an open transaction in {partitions}."),
            Self::Lease => format!("Waiting for {partitions} leased to other workers."),
        });
    }
}

impl Worker {
    fn run(&self, style: Style) -> Result<()> {
        let Args { topic, follow, max_records, lease, .. } = &self.args;
        let wanted = max_records.unwrap_or(u64::MAX);
        let progress = ProgressBar::hidden();
        let mut printer = Printer { lines: Lines::new(), style, wanted, progress };
        let mut partitions = self.client.topic(topic)?.partitions;
        let mut ends =
            Ends::from_iter(partitions.iter().map(|it| (it.partition, it.high_water_mark)));
        self.drop_reached(&mut ends)?;
        let mut wait = Duration::from_secs(if *follow { 25 } else { 0 });
        let mut told = BTreeSet::new();
        while printer.wanted > 0 && (*follow || !ends.is_empty()) && !self.lease.is_stopping() {
            let poll = requests::Poll {
                topics: Some(vec![topic.clone()]),
                max_records: Some(printer.wanted.min(PAGE_RECORDS) as u32),
                wait: Some(wait.into()),
                lease: Some((*lease).into()),
                ..Default::default()
            };
            let reply =
                self.client.send_json(Method::POST, &group_path(&self.group, "/poll"), &poll)?;
            let delivery: Delivery = reply.parse()?;
            if let Some(receipt) = &delivery.receipt {
                self.lease.take(receipt.clone());
                self.deliver(&delivery, &mut printer, &mut ends)?;
            } else if !follow {
                let offsets = self.drop_reached(&mut ends)?;
                let mut obstacles = BTreeMap::new();
                for it in partitions.iter().filter(|it| ends.contains_key(&it.partition)) {
                    let offset = offsets.get(&it.partition).copied().unwrap_or_default();
                    let obstacle = Obstacle::at(offset.max(it.low_water_mark), it);
                    *obstacles.entry(obstacle).or_default() += 1;
                }
                for (obstacle, partitions) in obstacles.into_iter().filter(|it| told.insert(it.0)) {
                    obstacle.note(partitions);
                }
                (partitions, wait) = (self.client.topic(topic)?.partitions, LOOK_EVERY);
            }
        }
        Ok(())
    }

    /// Gives the offset from which the group reads, in each partition.
    fn drop_reached(&self, ends: &mut Ends) -> Result<BTreeMap<u32, u64>> {
        let group: Group = self.client.get(&group_path(&self.group, ""))?.parse()?;
        let of_topic = group.offsets.iter().filter(|it| it.topic == self.args.topic);
        let offsets = BTreeMap::from_iter(of_topic.map(|it| (it.partition, it.held_from)));
        offsets.iter().for_each(|(partition, offset)| reach(ends, *partition, *offset));
        Ok(offsets)
    }

    fn deliver(&self, delivery: &Delivery, printer: &mut Printer, ends: &mut Ends) -> Result<()> {
        let mut reached = BTreeMap::new();
        for Gap { partition, from, to, reason, .. } in &delivery.gaps {
            let (group, topic) = (&self.group, &self.args.topic);
            let (lost, last) = (count(to.saturating_sub(*from), "record"), to.saturating_sub(1));
            output::note(&format!(
                "warning: group {group:?} lost {lost} of {topic}/{partition}, \
                 offsets {from} to {last}, to {reason}"
            ));
            reached.insert(*partition, *to);
        }
        let mut lines = Vec::with_capacity(delivery.records.len());
        for record in &delivery.records {
            let place: Place = lowwater_client::parse(record.get().as_bytes())?;
            reached.insert(place.partition, place.offset.saturating_add(1));
            lines.push(on_one_line(record.get(), place.value));
        }
        printer.print(lines.iter().map(|line| line.as_bytes()))?;
        pipe::await_drained()?;
        if self.lease.ack()? {
            reached.into_iter().for_each(|(partition, offset)| reach(ends, partition, offset));
        } else {
            let records = count(lines.len() as u64, "record");
            output::note(&format!("warning: the lease was lost, so {records} may come again"));
        }
        Ok(())
    }
}

fn reach(ends: &mut Ends, partition: u32, offset: u64) {
    if ends.get(&partition).is_some_and(|end| offset >= *end) {
        ends.remove(&partition);
    }
}

/// A JSON value with line breaks becomes `value_text`, as in a read without a group.
fn on_one_line<'a>(record: &'a str, value: Option<&RawValue>) -> Cow<'a, str> {
    match value.map(RawValue::get).filter(|value| value.contains(['\n', '\r'])) {
        Some(value) => {
            let as_text = format!("\"value_text\":{}", Value::from(value));
            record.replacen(&format!("\"value\":{value}"), &as_text, 1).into()
        }
        None => record.into(),
    }
}
