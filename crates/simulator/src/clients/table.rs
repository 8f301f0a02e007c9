//! Puts and deletes keys in a table that is compacted all the time.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;

use fastrand::Rng;
use lowwater_broker::{Change, NewRecord};
use lowwater_disk::SimDisk;
use lowwater_table::Snapshot;

use crate::Node;
use crate::node::{files, text};
use crate::verdict::{Register, Verdict, ensure};

pub(super) const NAME: &str = "table";

#[derive(Clone, Default)]
pub(crate) struct Table {
    is_made: bool,
    /// While it is off, it is a plain compacted topic.
    is_off: Register<bool>,
    values: BTreeMap<String, Register<Option<String>>>,
}

impl Table {
    pub(super) async fn step(&mut self, node: &Node, rng: &mut Rng) -> Verdict {
        if !self.is_made {
            node.create(
                NAME,
                1,
                &[("cleanup.policy", "compact"), ("table", "true"), ("delete.retention.ms", "0")],
            )
            .await?;
            self.is_made = true;
        }
        if !self.is_off.in_doubt.is_empty() {
            return Ok(());
        }
        if rng.u8(..if self.is_off.known { 6 } else { 30 }) == 0 {
            let is_off = !self.is_off.known;
            let changes = BTreeMap::from([("table".into(), Some((!is_off).to_string()))]);
            return self
                .is_off
                .set(is_off, node.topics().apply(NAME, Change::alter(None, &changes)))
                .await;
        }
        if rng.u8(..3) == 0 {
            return Ok(node.retention().run(NAME).await.map(drop)?);
        }
        let key = format!("key-{}", rng.u8(..6));
        let value = (rng.u8(..3) > 0).then(|| rng.u64(..).to_string());
        let mut draft = node.draft(NAME)?;
        draft.push(NewRecord {
            key: Some(key.as_bytes()),
            value: value.as_deref().map(str::as_bytes),
            ..NewRecord::default()
        })?;
        let put = node.produce(draft);
        self.values.entry(key.clone()).or_default().set(value.clone(), put).await
    }

    pub(super) async fn observe(&mut self, node: &Node) -> Verdict {
        if !self.is_made {
            return Ok(());
        }
        self.is_off
            .observe("whether the table is off", !node.topics().get(NAME)?.config().table)?;
        if self.is_off.known {
            let stale = files(&node.disk, Path::new("/data/tables"));
            ensure!(stale.is_empty(), "{stale:?} outlived its table");
            return Ok(());
        }
        for (key, register) in &mut self.values {
            let found = node.tables().get(NAME, key.as_bytes()).await?;
            register.observe(key, found.map(|value| text(Some(&value.bytes))))?;
        }
        let live =
            self.values.iter().filter(|(_, it)| it.known.is_some()).map(|(key, _)| key.as_bytes());
        let listed = node.tables().keys(NAME, b"", None, 100).await?.keys;
        ensure!(live.eq(listed.iter().map(Vec::as_slice)), "the table lists {listed:?}");
        Ok(())
    }

    /// A rebuilt index would hide this from [`Self::observe`], and cost a large table its quick start.
    pub(super) fn check_disk(disk: &SimDisk) -> Verdict {
        for path in files(disk, Path::new("/data/tables"))
            .iter()
            .filter(|it| it.extension().is_some_and(|it| it == "keys"))
        {
            let fault = Snapshot::open(disk, path).err().map(|error| error.kind());
            ensure!(
                fault != Some(ErrorKind::InvalidData),
                "a crash has damaged {}",
                path.display()
            );
        }
        Ok(())
    }
}
