//! Random appends, commits, setting changes, clock steps, power cuts, retention and compaction,
//! checked against a plain model after every step. `LOWWATER_TEST_SEEDS` runs more seeds.

mod plain;
mod promise;

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::*;
use lowwater_retention::{Log, Span};
use tokio::time::sleep;

use crate::clock::YEAR_MS;
use crate::sim::*;
use plain::Model;

const GROUPS: [&str; 3] = ["one", "two", "console-consumer-3"];
const CHOICES: &[(&str, &[&str])] = &[
    ("cleanup.policy", &["delete", "compact", "compact,delete"]),
    ("retention.ms", &["-1", "20s", "2m"]),
    ("retention.bytes", &["-1", "-1", "4000"]),
    ("retention.consumers", &["protect", "protect", "drain", "ignore"]),
    ("retention.min.ms", &["0", "30s"]),
    ("retention.consumer.idle.ms", &["-1", "1m"]),
    ("retention.max.ms", &["-1", "-1", "90s"]),
    ("retention.max.bytes", &["-1", "-1", "5000"]),
    ("retention.max.action", &["drop", "reject"]),
    ("delete.retention.ms", &["0", "30s"]),
    ("min.compaction.lag.ms", &["0", "15s"]),
    ("max.compaction.lag.ms", &["-1", "1m"]),
    ("segment.bytes", &["1KiB", "1MiB"]),
];

fn seeds(count: u64) -> std::ops::Range<u64> {
    0..std::env::var("LOWWATER_TEST_SEEDS").map_or(count, |seeds| seeds.parse().unwrap())
}

struct Run {
    node: Node,
    model: Model,
    rng: Rng,
}

impl Run {
    async fn append(&mut self) {
        let mut word = || match (self.rng.u8(..12), self.rng.u8(..6)) {
            (key, 0) => format!("{key}=-"),
            (key, _) => format!("{key}={}{}", self.rng.u32(..), ".".repeat(self.rng.usize(..200))),
        };
        let words = [word(), word(), word()];
        let words = &words[..self.rng.usize(1..=3)];
        let config = self.model.config.clone();
        let cap =
            config.max_bytes.filter(|_| config.max_action == lowwater_retention::MaxAction::Reject);
        match self.node.send("t", 0, &words.join(" ")).await {
            Ok(offsets) => {
                self.model.append(offsets[0], words, self.node.now());
                let deletes_keys =
                    config.cleanup.compact && words.iter().all(|it| it.ends_with("=-"));
                assert!(
                    deletes_keys || cap.is_none_or(|cap| self.node.info("t").bytes <= cap),
                    "the cap is passed"
                );
            }
            Err(error) => assert!(cap.is_some() && error.code() == "retention_full", "{error}"),
        }
    }

    async fn commit(&mut self, group: &'static str) {
        let info = self.node.info("t");
        let offset = self.rng.u64(info.low.0..=info.high.0);
        self.node.commit_at(group, "t", &[offset]).await.unwrap();
        self.model.commit(group, offset, self.node.now());
    }

    async fn poll(&mut self, group: &'static str) {
        let Some(from) = self.model.position(group) else { return };
        let options = ReadOptions { max_records: self.rng.usize(1..8), ..ReadOptions::default() };
        let delivery = self.node.poll(group, Poll { options, ..Poll::default() }).await.unwrap();
        let told = delivery
            .gaps
            .iter()
            .flat_map(|gap| (gap.from.0..gap.to.0).map(|at| (at, gap.reason.name())));
        let told = Vec::from_iter(told);
        let delivered =
            delivery.chunks.iter().flat_map(Chunk::records).map(|record| record.offset.0);
        assert!(delivered.eq(self.model.present.range(from..).copied().take(options.max_records)));
        if let Some(receipt) = delivery.receipt {
            self.node.ack(group, receipt).await.unwrap();
        }
        let until = self.node.positions(group)[0];
        self.model.check_gaps(group, until, &told);
        self.model.commit(group, until, self.node.now());
    }

    async fn change_setting(&mut self) {
        let (name, values) = self.rng.choice(CHOICES).unwrap();
        let change = [(*name, *self.rng.choice(*values).unwrap())];
        let preview =
            self.node.retention().preview("t", &changes(&change)).unwrap().partitions.remove(0);
        self.model.config = self.node.set("t", &change).await.unwrap().config().clone();
        if self.rng.bool() {
            let after = self.node.retention().run("t").await.unwrap().partitions.remove(0);
            self.check_preview(&preview, &after.log);
            self.observe().await;
            self.model.check_after_run(self.node.info("t").bytes, self.node.now());
        }
    }

    fn check_preview(
        &mut self,
        PartitionRetention { log, plan, .. }: &PartitionRetention,
        after: &Log,
    ) {
        let (config, left) = (&self.model.config, log.bytes() - plan.reclaimable_bytes);
        let is_split = |it: &Span| it.base_offset < plan.mark && plan.mark < it.next_offset;
        let has_cap = config.max_age.is_some() || config.dropping_cap().is_some();
        if !has_cap || !log.segments.iter().any(is_split) {
            assert_eq!(after.low, plan.mark, "the run differs from its preview");
            assert!(config.cleanup.compact || after.bytes() == left, "it frees other than it said");
            return;
        }
        // A hard cap has that segment rewritten. A preview estimates where a size cap cuts it, so the
        // run is held to the cap itself: it takes the excess, and at most a quarter and a record more.
        let is_only_excess = config.dropping_cap().is_some_and(|cap| {
            log.bytes() > cap && (config.cleanup.compact || after.bytes() + 300 >= cap * 3 / 4)
        });
        assert!(after.low == plan.mark || is_only_excess, "the run differs from its preview");
        assert!(after.bytes() <= log.bytes_from(after.low), "it frees less than it said");
        self.model.events.insert("a cut inside a segment");
    }

    async fn trim(&mut self) {
        let info = self.node.info("t");
        let before = self.rng.u64(info.low.0..=(info.low.0 + info.high.0) / 2);
        let is_forced = self.rng.bool();
        match self.node.retention().trim("t", 0, Offset(before), is_forced).await {
            Ok(low) => assert_eq!(low.0, before),
            Err(Error::Retention(RetentionError::LiveKeys { .. })) => {
                assert!(!is_forced && !self.model.config.cleanup.delete)
            }
            Err(error) => assert!(!is_forced && error.code() == "held_by_group", "{error}"),
        }
        self.model.trim = Some((before, is_forced));
    }

    /// Cuts power in the middle of retention and compaction.
    async fn cut_power(&mut self) {
        self.node.disk.cut_power_at(self.node.disk.operations() + self.rng.u64(..60));
        _ = self.node.retention().run("t").await;
        self.node.stop_waiting();
        let (disk, downtime) =
            (self.node.disk.after_power_cut(&mut self.rng), self.rng.u32(..100) * SECOND);
        self.node = self.node.successor(disk, downtime).await.unwrap();
        self.model.note_downtime(downtime);
    }

    async fn observe(&mut self) {
        // Lets the background finish what it has begun, without moving the clock.
        for _ in 0..400 {
            tokio::task::yield_now().await;
        }
        let mut reasons = Vec::new();
        for offset in self.model.low()..self.node.info("t").low.0 {
            let read = self.node.read_partition(
                "t",
                0,
                Start::Offset(Offset(offset)),
                ReadOptions::default(),
            );
            let Err(Error::Consume(ConsumeError::OffsetExpired { reason, .. })) = read.await else {
                panic!("{offset} is readable")
            };
            reasons.push(reason);
        }
        self.model.check_removals(self.node.info("t").low.0, &reasons, self.node.now());
        self.model.check_contents(&self.node.contents("t", 0).await.unwrap(), self.node.now());
    }

    async fn step(&mut self) {
        let group = self.rng.choice(GROUPS).unwrap();
        match self.rng.u8(..42) {
            0..18 => self.append().await,
            18..21 => self.commit(group).await,
            21..25 => self.poll(group).await,
            25..31 => self.change_setting().await,
            31..36 => sleep(Duration::from_millis(self.rng.u64(..40_000))).await,
            36 => self.trim().await,
            37 => {
                _ = self.node.groups().delete(group).await;
                self.model.forget(group);
            }
            // The model goes by the true time, since no step stands for an hour.
            38..40 => self.node.set_clock_error(self.rng.i64(-1..=1) * YEAR_MS),
            _ => self.cut_power().await,
        }
        self.observe().await;
    }
}

#[test]
fn retention_and_compaction_agree_with_a_plain_model() {
    let mut seen: BTreeMap<&str, usize> = BTreeMap::new();
    for seed in seeds(30) {
        println!("seed {seed}");
        simulate(async {
            let node =
                Node::start(&[("log.cleaner.dedupe.buffer.size", "1KiB"), ("segment.ms", "30s")])
                    .await;
            let model = Model::new(node.create("t", 1, &[]).await.config().clone());
            let mut run = Run { node, model, rng: Rng::with_seed(seed) };
            for _ in 0..250 {
                run.step().await;
            }
            run.model.events.iter().for_each(|event| *seen.entry(event).or_default() += 1);
        });
    }
    // Six reasons for the mark to move, two kinds of record that compaction takes and three reasons
    // that it gives, a cut inside a segment, and a group that lost records.
    assert_eq!(seen.len(), 13, "the runs did not reach every case: {seen:?}");
}
