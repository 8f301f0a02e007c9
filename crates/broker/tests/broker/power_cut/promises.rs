//! What the clients were told, and whether a recovered broker keeps to it.

use std::collections::{BTreeMap, BTreeSet};

use crate::sim::Node;

/// A value that one client changes. A request without a reply may have happened or not.
#[derive(Debug, Default, PartialEq)]
pub struct Register<T> {
    pub acknowledged: T,
    pub asked: T,
}

impl<T: PartialEq + std::fmt::Debug> Register<T> {
    fn allows(&self, found: T) -> Result<(), String> {
        ensure(found == self.acknowledged || found == self.asked, || {
            format!("found {found:?} for {self:?}")
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Life {
    #[default]
    Absent,
    Living {
        partitions: u32,
        words: String,
    },
}

#[derive(Debug, Default, PartialEq)]
pub struct Promises {
    /// Each is named after its durability.
    pub topics: BTreeMap<&'static str, u32>,
    pub sent: BTreeSet<String>,
    pub stored: BTreeMap<(&'static str, u32, u64), String>,
    /// Each group is named after its topic.
    pub commits: BTreeMap<&'static str, Register<Vec<u64>>>,
    pub churn: Register<Life>,
    pub was_closed: bool,
    pub exactly_once: super::exactly_once::Progress,
}

pub fn ensure(holds: bool, fault: impl FnOnce() -> String) -> Result<(), String> {
    holds.then_some(()).ok_or_else(fault)
}

impl Promises {
    pub async fn check(&self, node: &Node) -> Result<(), String> {
        for (group, commits) in &self.commits {
            commits.allows(node.positions(group))?;
        }
        let mut unseen = self.sent.clone();
        for (topic, partitions) in &self.topics {
            for partition in 0..*partitions {
                let checked = self.check_partition(node, topic, partition, &mut unseen).await;
                checked.map_err(|fault| format!("{topic}/{partition}: {fault}"))?;
            }
        }
        let life = match node.topics().get("churn") {
            Ok(topic) => {
                let words = node.contents("churn", 0).await.map_err(|error| error.to_string())?;
                Life::Living {
                    partitions: topic.partition_count(),
                    words: words.into_values().collect(),
                }
            }
            Err(_) => Life::Absent,
        };
        let has_files = node.files("topics").keys().any(|name| name.starts_with("churn"));
        ensure(life != Life::Absent || !has_files, || "a deleted topic left files".into())?;
        self.churn.allows(life)?;
        self.exactly_once.check(node).await
    }

    async fn check_partition(
        &self,
        node: &Node,
        topic: &'static str,
        partition: u32,
        unseen: &mut BTreeSet<String>,
    ) -> Result<(), String> {
        let found = node.contents(topic, partition).await.map_err(|error| error.to_string())?;
        let end = found.len() as u64;
        ensure(found.keys().copied().eq(0..end), || format!("offsets are {:?}", found.keys()))?;
        ensure(found.values().all(|word| unseen.remove(word)), || {
            "a record is invented or doubled".into()
        })?;
        // The weaker levels may lose a tail, and nothing else.
        let may_be_lost = |offset| offset >= end && topic != "fsync" && !self.was_closed;
        for ((_, _, offset), word) in
            self.stored.range((topic, partition, 0)..(topic, partition + 1, 0))
        {
            let is_kept = found.get(offset) == Some(word);
            ensure(is_kept || may_be_lost(*offset), || format!("offset {offset} is lost"))?;
        }
        let committed = node.positions(topic).get(partition as usize).copied();
        ensure(committed <= Some(end), || "a commit is ahead of the log".into())?;
        let next = node.send(topic, partition, "next").await.map_err(|error| error.to_string())?;
        ensure(next == [end], || format!("numbering goes on at {next:?}, not {end}"))
    }
}
