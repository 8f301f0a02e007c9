//! Appends at one level of durability, commits across shards, trims, and lets retention run.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use lowwater_broker::{Commit, CommitBy, Isolation, Lookup, Offset};

use super::Ending;
use crate::Node;
use crate::faults::Faults;
use crate::verdict::{Register, Verdict, ensure};

const PARTITIONS: usize = 2;

#[derive(Clone, Default)]
struct Partition {
    stored: BTreeMap<u64, String>,
    in_doubt: BTreeSet<String>,
    /// Everything below this has been followed by a sync.
    synced: u64,
    low: u64,
    /// The furthest that a trim or a commit has allowed the mark to go.
    may_go: u64,
}

impl Partition {
    fn high(&self) -> u64 {
        self.stored.last_key_value().map_or(self.low, |(offset, _)| self.low.max(offset + 1))
    }
}

/// Its topic and its group are named after the durability.
#[derive(Clone)]
pub(crate) struct Log {
    pub(super) name: &'static str,
    pub(super) is_made: bool,
    partitions: [Partition; PARTITIONS],
    positions: Register<Vec<u64>>,
    leader_epoch: Option<i32>,
}

impl Log {
    pub(super) fn new(name: &'static str) -> Self {
        let (is_made, partitions, positions, leader_epoch) = Default::default();
        Self { name, is_made, partitions, positions, leader_epoch }
    }

    async fn make(&mut self, node: &Node) -> Verdict {
        if !self.is_made {
            let config =
                [("durability", self.name), ("flush.ms", "50"), ("retention.bytes", "1500")];
            node.create(self.name, PARTITIONS as u32, &config).await?;
            self.commit(node, vec![0; PARTITIONS]).await?;
            self.is_made = true;
        }
        Ok(())
    }

    pub(super) async fn append(
        &mut self,
        node: &Node,
        faults: Option<&Faults>,
        rng: &mut Rng,
    ) -> Verdict {
        self.make(node).await?;
        let (index, count) = (rng.usize(..PARTITIONS), rng.usize(1..4));
        // Zeros look like what a torn write leaves.
        let values = Vec::from_iter(
            (0..count).map(|_| format!("{}{}", rng.u64(..), "\0".repeat(rng.usize(..300)))),
        );
        let partition = &mut self.partitions[index];
        partition.in_doubt.extend(values.iter().cloned());
        let failures = faults.map(Faults::failures);
        let appended = node.append(self.name, index as u32, &values).await;
        // A write that failed is wiped before anyone is told, unless the wipe meets a fault too.
        let is_sure = faults.zip(failures).is_some_and(|(it, before)| it.failures() <= before + 1)
            && node.is_ready()
            && !node.disk.has_lost_power();
        if appended.is_ok() || is_sure {
            values.iter().for_each(|value| _ = partition.in_doubt.remove(value));
        }
        let first = appended?;
        ensure!(first >= partition.high(), "{}/{index} gave out offset {first} twice", self.name);
        partition.stored.extend((first..).zip(values));
        partition.synced = if self.name == "fsync" { partition.high() } else { partition.synced };
        Ok(())
    }

    async fn commit(&mut self, node: &Node, offsets: Vec<u64>) -> Verdict {
        let mut commits = Vec::new();
        for ((index, partition), offset) in (0..).zip(&mut self.partitions).zip(&offsets) {
            partition.may_go = partition.may_go.max(*offset);
            commits.push(Commit {
                topic: self.name.into(),
                partition: index,
                offset: Some(Offset(*offset)),
                leader_epoch: None,
                metadata: None,
            });
        }
        self.positions
            .set(offsets, node.groups().commit(self.name, CommitBy::Outsider, commits))
            .await?;
        self.partitions.iter_mut().for_each(|partition| partition.synced = partition.high());
        Ok(())
    }

    pub(super) async fn step(
        &mut self,
        node: &Node,
        faults: Option<&Faults>,
        rng: &mut Rng,
    ) -> Verdict {
        self.make(node).await?;
        match rng.u8(..12) {
            0 | 1 => self.commit(node, self.partitions.iter().map(Partition::high).collect()).await,
            2 => Ok(node.retention().run(self.name).await.map(drop)?),
            3 => {
                let index = rng.usize(..PARTITIONS);
                let partition = &mut self.partitions[index];
                let before = rng.u64(partition.low..=partition.high());
                partition.may_go = partition.may_go.max(before);
                partition.low =
                    node.retention().trim(self.name, index as u32, Offset(before), true).await?.0;
                Ok(())
            }
            _ => self.append(node, faults, rng).await,
        }
    }

    pub(super) async fn observe(&mut self, node: &Node, ending: Ending) -> Verdict {
        let name = self.name;
        self.positions.observe(name, node.positions(name))?;
        if !self.is_made {
            return Ok(());
        }
        let topic = node.topics().get(name)?;
        for (index, partition) in (0..).zip(&mut self.partitions) {
            let low_before = topic.describe()[index as usize].low.0;
            let (mut found, info) =
                (node.records(name, index).await?, topic.describe()[index as usize]);
            let (low, high) = (info.low.0, info.high.0);
            // Retention runs meanwhile, but what it had taken before must not be served.
            found.retain(|offset, _| !(low_before..low).contains(offset));
            ensure!(
                (partition.low..=partition.may_go).contains(&low),
                "the mark of {name}/{index} is at {low}"
            );
            ensure!(
                found.keys().copied().eq(low..high),
                "{name}/{index} has the offsets {:?}",
                found.keys()
            );
            let promised =
                if ending == Ending::PowerCut { partition.synced } else { partition.high() };
            ensure!(
                high >= promised,
                "{name}/{index} ends at {high}, not {promised}, after a {ending:?}"
            );
            ensure!(
                self.positions.known[index as usize] <= high,
                "a commit is ahead of {name}/{index}"
            );
            for (offset, (value, _)) in &found {
                let is_right = partition
                    .stored
                    .get(offset)
                    .map_or_else(|| partition.in_doubt.contains(value), |it| it == value);
                ensure!(is_right, "offset {offset} of {name}/{index} has {value:?}");
            }
            for time in found.values().step_by(3).map(|(_, time)| *time) {
                let looked_up = node
                    .reads()
                    .look_up(&topic, index, Lookup::Time(time), Isolation::default())
                    .await?;
                let expected =
                    found.iter().find(|(_, (_, at))| *at >= time).map(|(offset, _)| *offset);
                let has_moved = topic.describe()[index as usize].low != info.low;
                ensure!(
                    looked_up.map(|it| it.offset.0) == expected || has_moved,
                    "a time in {name}/{index} gives {looked_up:?}"
                );
            }
            let stored = found.into_iter().map(|(offset, (value, _))| (offset, value)).collect();
            *partition =
                Partition { stored, in_doubt: BTreeSet::new(), synced: high, low, ..*partition };
        }
        let epoch = node.nodes().leader_epoch(&topic, 0)?;
        if let Some(before) = self.leader_epoch.replace(epoch) {
            let is_right =
                if ending == Ending::Shutdown { epoch == before } else { epoch >= before };
            ensure!(
                is_right,
                "the leader epoch of {name} went from {before} to {epoch} at a {ending:?}"
            );
        }
        Ok(())
    }
}
