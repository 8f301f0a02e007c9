//! Changes the topic's settings, grows it, trims it, runs its retention, and makes it again.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::{Action, Change, Error, Offset, RetentionError, TopicError};

use super::{TOPIC, partitions};
use crate::Node;
use crate::promise::{PARTITIONS, Promise, Trim};
use crate::verdict::Verdict;

/// `u` is the unit of time. What overrides a hold is mostly off, as it would excuse any loss.
const CHOICES: &[(&str, &[&str])] = &[
    ("cleanup.policy", &["delete", "compact", "compact", "compact,delete"]),
    ("retention.ms", &["-1", "2u", "12u"]),
    ("retention.bytes", &["-1", "1000"]),
    ("retention.consumers", &["protect", "protect", "drain", "drain", "ignore"]),
    ("retention.min.ms", &["0", "3u"]),
    ("retention.consumer.idle.ms", &["-1", "3u", "20u"]),
    ("retention.max.ms", &["-1", "-1", "-1", "9u"]),
    ("retention.max.bytes", &["-1", "-1", "2000"]),
    ("retention.max.action", &["drop", "reject"]),
    ("delete.retention.ms", &["0", "3u"]),
    ("max.compaction.lag.ms", &["-1", "-1", "6u"]),
    ("segment.bytes", &["1KiB", "1MiB"]),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Deleting,
    Making,
    Made,
}

#[derive(Clone)]
pub(super) struct Operator {
    unit: Duration,
    stage: Stage,
    /// What the topic is next made with.
    config: BTreeMap<String, String>,
}

impl Operator {
    pub(super) fn new(unit: Duration) -> Self {
        let times = [("retention.ms", 2), ("segment.ms", 3), ("retention.consumer.idle.ms", 20)];
        let config =
            times.map(|(name, units)| (name.into(), (units * unit).as_millis().to_string()));
        Self { unit, stage: Stage::Making, config: config.into() }
    }

    pub(super) fn doom_topic(&mut self) {
        self.stage = Stage::Deleting;
    }

    /// Goes on from wherever a failure left it. Says whether the topic is new.
    pub(super) async fn make_topic(&mut self, node: &Node, promise: &mut Promise) -> Verdict<bool> {
        if self.stage == Stage::Deleting {
            match node.topics().delete(TOPIC, None).await {
                Ok(()) | Err(Error::Topic(TopicError::NotFound { .. })) => {
                    self.stage = Stage::Making
                }
                Err(error) => return Err(error.into()),
            }
        }
        if self.stage == Stage::Made {
            return Ok(false);
        }
        let topic = node.topics().apply(TOPIC, Change::ensure(Some(2), &self.config)).await?.topic;
        promise.topic_made(topic.config().clone());
        self.stage = Stage::Made;
        Ok(true)
    }

    async fn change_setting(
        &mut self,
        node: &Node,
        promise: &mut Promise,
        rng: &mut Rng,
    ) -> Verdict {
        let (name, values) = CHOICES[rng.usize(..CHOICES.len())];
        let value = values[rng.usize(..values.len())];
        let value = match value.strip_suffix('u').and_then(|units| units.parse::<u32>().ok()) {
            Some(units) => (units * self.unit).as_millis().to_string(),
            None => value.to_owned(),
        };
        let mut config = node.topics().get(TOPIC)?.config().clone();
        config.set(name, &value).map_err(Error::from)?;
        promise.changing(config);
        self.config.insert(name.into(), value.clone());
        node.topics()
            .apply(TOPIC, Change::alter(None, &[(name.into(), Some(value))].into()))
            .await?;
        Ok(())
    }

    async fn trim(node: &Node, promise: &mut Promise, rng: &mut Rng) -> Verdict {
        let info = rng.choice(partitions(node)?).expect("a topic has partitions");
        let (before, is_forced) = (rng.u64(info.low.0..=info.high.0), rng.bool());
        promise.trimming(Trim { partition: info.partition as usize, before, is_forced });
        match node.retention().trim(TOPIC, info.partition, Offset(before), is_forced).await {
            Err(
                Error::Retention(RetentionError::HeldByGroup { .. })
                | Error::Retention(RetentionError::LiveKeys { .. })
                | Error::Retention(RetentionError::HeldByTransaction { .. }),
            ) if !is_forced => Ok(()),
            trimmed => Ok(trimmed.map(drop)?),
        }
    }

    pub(super) async fn step(
        &mut self,
        node: &Node,
        promise: &mut Promise,
        rng: &mut Rng,
    ) -> Verdict {
        match rng.u8(..24) {
            0 => {
                _ = node
                    .topics()
                    .apply(
                        TOPIC,
                        Change::alter(Some(PARTITIONS as u32), &BTreeMap::new())
                            .by(Action::AlterByForce),
                    )
                    .await?
            }
            1..3 => Self::trim(node, promise, rng).await?,
            3..10 => _ = node.retention().run(TOPIC).await?,
            _ => self.change_setting(node, promise, rng).await?,
        }
        Ok(())
    }
}
