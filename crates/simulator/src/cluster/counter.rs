//! Two numbers that only rise, written at one node and read at another at the same time: where a
//! partition ends, and what a group has committed. No read may show less than was acknowledged or
//! read before it began.

use std::cell::Cell;

use fastrand::Rng;
use lowwater_broker::{Commit, CommitBy, Offset, Scope};

use super::lobby::Lobby;
use crate::Node;
use crate::verdict::{Verdict, ensure};

const NAME: &str = "counter";

#[derive(Default)]
pub(super) struct Counter {
    last_sent: Cell<u64>,
    high: Cell<u64>,
    committed: Cell<u64>,
}

impl Counter {
    pub(super) async fn make(node: &Node) -> Verdict {
        Ok(node
            .create(NAME, 1, &[("retention.bytes", "1000"), ("retention.consumers", "ignore")])
            .await?)
    }

    pub(super) async fn append(&self, lobby: &Lobby, rng: &mut Rng) -> Verdict {
        let Some(door) = lobby.any(rng) else { return Ok(()) };
        let least = self.high.get();
        let offset = door.call(async |node| Ok(node.append(NAME, 0, &["+".into()]).await?)).await?;
        ensure!(offset >= least, "node {} gave out offset {offset} of {NAME} twice", door.id);
        self.high.update(|high| high.max(offset + 1));
        Ok(())
    }

    /// One that gets no answer must not take effect after the next, which only fencing sees to.
    pub(super) async fn commit(&self, lobby: &Lobby, rng: &mut Rng) -> Verdict {
        let Some(door) = lobby.coordinator(rng) else { return Ok(()) };
        self.last_sent.update(|number| number + 1);
        let number = self.last_sent.get();
        let metadata = Some(number.to_string());
        let commit = Commit { metadata, ..Commit::new(NAME, 0, Offset(0)) };
        door.call(async |node| {
            Ok(node.groups().commit(NAME, CommitBy::Outsider, vec![commit]).await?)
        })
        .await?;
        self.committed.update(|committed| committed.max(number));
        Ok(())
    }

    pub(super) async fn read(&self, lobby: &Lobby, rng: &mut Rng) -> Verdict {
        let Some(door) = lobby.any(rng) else { return Ok(()) };
        let least = [&self.high, &self.committed].map(Cell::get);
        let found = door.call(async |node| {
            node.catch_up(Scope::Topic(NAME)).await?;
            let note =
                node.groups().get(NAME).ok().and_then(|it| it.offsets.first()?.metadata.clone());
            let committed = note.and_then(|note| note.parse().ok()).unwrap_or(0);
            Ok([node.topics().get(NAME)?.high_water_mark(0)?.0, committed])
        });
        let ([high, committed], id) = (found.await?, door.id);
        ensure!(high >= least[0], "at node {id}, {NAME} ends at {high} after it had {}", least[0]);
        ensure!(committed >= least[1], "at node {id}, commit {committed} shows after {}", least[1]);
        self.high.update(|it| it.max(high));
        self.committed.update(|it| it.max(committed));
        Ok(())
    }
}
