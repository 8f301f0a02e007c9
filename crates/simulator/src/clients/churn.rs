//! Makes, fills, grows and deletes one topic, over and over.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use lowwater_broker::Change;
use lowwater_disk::{Disk, OpenMode, SimDisk};

use crate::Node;
use crate::node::files;
use crate::verdict::{Register, Verdict, ensure};

pub(super) const NAME: &str = "churn";

#[derive(Clone, Debug, Default, PartialEq)]
struct Topic {
    partitions: u32,
    values: Vec<String>,
}

#[derive(Clone, Default)]
pub(crate) struct Churn(Register<Option<Topic>>);

impl Churn {
    pub(super) async fn step(&mut self, node: &Node, rng: &mut Rng) -> Verdict {
        // After a failure it cannot know what it would be building on.
        if !self.0.in_doubt.is_empty() {
            return Ok(());
        }
        let Some(mut topic) = self.0.known.clone() else {
            return self
                .0
                .set(Some(Topic { partitions: 1, values: Vec::new() }), node.create(NAME, 1, &[]))
                .await;
        };
        match rng.u8(..6) {
            0 | 2 => {
                // Someone's file in a partition's directory keeps the directory from going.
                _ = node.disk.open(Path::new("/data/topics/churn-1/notes.txt"), OpenMode::Create);
                self.0.set(None, node.topics().delete(NAME, None)).await
            }
            1 if topic.partitions < 3 => {
                topic.partitions += 1;
                let (partitions, unchanged) = (Some(topic.partitions), BTreeMap::new());
                self.0
                    .set(
                        Some(topic),
                        node.topics().apply(NAME, Change::alter(partitions, &unchanged)),
                    )
                    .await
            }
            _ => {
                let values = [rng.u64(..).to_string()];
                topic.values.extend(values.clone());
                self.0.set(Some(topic), node.append(NAME, 0, &values)).await
            }
        }
    }

    pub(super) fn check_disk(&self, disk: &SimDisk) -> Verdict {
        if self.0.known.is_none() && self.0.in_doubt.is_empty() {
            let is_ours = |path: &PathBuf| {
                path.to_string_lossy().contains(NAME) && !path.ends_with("notes.txt")
            };
            let left = files(disk, Path::new("/data/topics")).into_iter().find(is_ours);
            ensure!(left.is_none(), "a deleted topic has left {left:?}");
            ensure!(
                disk.list(Path::new("/data/topics/churn-0")).is_err(),
                "a deleted topic has left a directory"
            );
        }
        Ok(())
    }

    pub(super) async fn observe(&mut self, node: &Node) -> Verdict {
        let Ok(topic) = node.topics().get(NAME) else {
            self.0.observe(NAME, None)?;
            return self.check_disk(&node.disk);
        };
        self.0.observe(
            NAME,
            Some(Topic {
                partitions: topic.partition_count(),
                values: node.values(NAME, 0).await?,
            }),
        )
    }
}
