//! Exactly once. Round `n` writes `n` to two partitions and commits `n + 1` as a note, all or none:
//! as one keyed request that is repeated until it succeeds, or as a producer's transaction.

use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::*;
use lowwater_coordinator::Caller;
use lowwater_record::{BatchBuilder, Compression, Marker};
use lowwater_state::RequestKey;

use crate::Node;
use crate::node::record;
use crate::verdict::{Stop, Verdict, ensure};

#[derive(Clone)]
pub(crate) struct Rounds {
    pub(super) name: &'static str,
    is_made: bool,
    done: u64,
    /// Whether the next round has been tried.
    is_in_doubt: bool,
}

impl Rounds {
    pub(super) fn keyed() -> Self {
        Self { name: "keyed", is_made: false, done: 0, is_in_doubt: false }
    }

    pub(super) fn held() -> Self {
        Self { name: "held", ..Self::keyed() }
    }

    fn committed(&self, node: &Node) -> u64 {
        let note =
            node.groups().get(self.name).ok().and_then(|group| group.offsets[0].metadata.clone());
        note.and_then(|note| note.parse().ok()).unwrap_or(0)
    }

    async fn request(&self, node: &Node, round: u64) -> Verdict {
        let mut request = node
            .transactions()
            .begin(Some(RequestKey { id: round.into(), fingerprint: 0 }))
            .await?;
        (0..2).try_for_each(|partition| {
            request.push(self.name, record(partition, &round.to_string()))
        })?;
        request.expect(Expectation { topic: self.name.into(), partition: 0, high: Offset(round) });
        let metadata = Some((round + 1).to_string());
        request.commit(self.name, Commit { metadata, ..Commit::new(self.name, 1, Offset(0)) });
        let placed = node.transactions().transact(request).await?;
        ensure!(placed.iter().all(|it| it.offset.0 == round), "round {round} was given {placed:?}");
        Ok(())
    }

    async fn transaction(&mut self, node: &Node, marker: Marker) -> Verdict {
        let (name, topic) = (self.name, node.topics().get(self.name)?);
        let producer = node.transactions().init(name, Duration::from_secs(1), None).await?;
        // As a Kafka client does, it learns from the group whether its last commit went through.
        if !node.groups().pending_commits(name).is_empty() {
            return Ok(());
        }
        self.resolve_doubts(node)?;
        let value = if marker == Marker::Commit { self.done.to_string() } else { "aborted".into() };
        for partition in 0..2 {
            node.transactions()
                .add_partitions(name, producer, &[(topic.clone(), partition)])
                .await?;
            let mut batch = BatchBuilder::with_capacity(0);
            batch.producer(producer.id, producer.epoch, 0, true);
            batch.push(node.now(), None, Some(value.as_bytes()), &[]);
            let batch = batch.finish(Compression::None);
            for _try_and_retry in 0..2 {
                let checked = node.producer().check_batch(topic.clone(), partition, &batch)?;
                node.producer().append_batches(vec![checked]).await.await.remove(0)?;
            }
        }
        let note = (self.done + 1).to_string();
        let commit = Commit { metadata: Some(note), ..Commit::new(name, 1, Offset(0)) };
        let anyone = Caller { identity: Default::default(), generation: -1 };
        node.transactions().add_group(name, producer, name).await?;
        node.transactions().commit_offsets(name, producer, name, anyone, vec![commit]).await?;
        self.is_in_doubt = marker == Marker::Commit;
        node.transactions().end(name, producer, marker).await?;
        self.done += u64::from(std::mem::take(&mut self.is_in_doubt));
        Ok(())
    }

    pub(super) async fn step(&mut self, node: &Node, rng: &mut Rng) -> Verdict {
        if !self.is_made {
            node.create(self.name, 2, &[]).await?;
            self.is_made = true;
        }
        match (self.name, rng.u8(..6)) {
            ("keyed", 0) if self.done > 0 => self.request(node, rng.u64(..self.done)).await,
            ("keyed", 1..4) => {
                self.is_in_doubt = true;
                self.request(node, self.done).await?;
                (self.done, self.is_in_doubt) = (self.done + 1, false);
                Ok(())
            }
            ("held", which @ 0..2) => {
                let marker = [Marker::Abort, Marker::Commit][usize::from(which)];
                match self.transaction(node, marker).await {
                    // A cluster may take longer than the transaction's timeout.
                    Err(Stop::Refused(
                        Error::Produce(ProduceError::ProducerFenced)
                        | Error::Transaction(TransactionError::InvalidState(_)),
                    )) if !node.is_alone() => Err(Error::Overloaded.into()),
                    verdict => verdict,
                }
            }
            _ => Ok(()),
        }
    }

    fn resolve_doubts(&mut self, node: &Node) -> Verdict {
        let committed = self.committed(node);
        let is_possible =
            (self.done..=self.done + u64::from(self.is_in_doubt)).contains(&committed);
        ensure!(is_possible, "{} has committed {committed} rounds, not {}", self.name, self.done);
        (self.done, self.is_in_doubt) = (committed, false);
        Ok(())
    }

    pub(super) async fn observe(&mut self, node: &Node) -> Verdict {
        self.resolve_doubts(node)?;
        for partition in (0..2).filter(|_| self.is_made) {
            let found = node.values(self.name, partition).await?;
            let is_whole = found.iter().cloned().eq((0..self.done).map(|round| round.to_string()));
            ensure!(is_whole, "{}/{partition} has {found:?} after {} rounds", self.name, self.done);
        }
        Ok(())
    }
}
