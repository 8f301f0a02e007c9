//! Transactions that a producer keeps open across requests, as Kafka's clients do.
//!
//! Each request prepares more work under the transaction's id. Ending it records the decision in
//! the home shard of the transactional id, and finishing writes the markers and the commits.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use lowwater_access::{Resource, Right};
use lowwater_coordinator::Caller;
use lowwater_record::{Marker, Offset, Timestamp};
use lowwater_state::{
    Command, OpenTransaction, ProducerEpoch, ShardId, TransactionState, Transactor, WorkId,
};
use lowwater_store::{Environment, Proposal};

use super::Transactions;
use crate::atomic::{WorkByShard, combine};
use crate::produce::new_producer_id;
use crate::{Commit, CommitBy, Error, ProduceError, Topic, TransactionError, names};

/// A transactional id, and the partitions of its open transaction.
#[derive(Clone, Debug)]
pub struct TransactionInfo {
    pub name: Arc<str>,
    pub transactor: Transactor,
    pub partitions: Vec<(Arc<str>, u32)>,
    pub open_for: Option<Duration>,
}

/// An idempotent producer, as one partition knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProducerInfo {
    pub producer: ProducerEpoch,
    pub last_sequence: i32,
    pub last_appended_at: Timestamp,
    /// Where its open transaction begins.
    pub transaction_start: Option<Offset>,
}

fn check_producer(
    transactor: Option<Transactor>,
    producer: ProducerEpoch,
) -> Result<Transactor, Error> {
    let transactor = transactor
        .filter(|it| it.producer.id == producer.id)
        .ok_or(Error::Transaction(TransactionError::UnknownProducer))?;
    if transactor.producer == producer {
        Ok(transactor)
    } else {
        Err(Error::Produce(ProduceError::ProducerFenced))
    }
}

impl Transactions {
    /// Runs a change in the id's turn, and to its end, if the user may use the id.
    pub(super) async fn change_transactor<T, Change>(
        &self,
        name: &str,
        change: impl FnOnce(Self, Arc<str>, Option<Transactor>) -> Change + Send + 'static,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        Change: Future<Output = Result<T, Error>> + Send,
    {
        names::check_transactional_id(name)?;
        let (this, name) = (self.clone(), Arc::<str>::from(name));
        Environment::uninterrupted(async move {
            let _turn = this.turns.alone(&name).await;
            let transactor =
                this.store.shards()[ShardId::home_of(&name)].transactors().get(&name).cloned();
            this.accounts.authorize_transactor(&this.user, &name, transactor.as_ref())?;
            change(this.clone(), name.clone(), transactor).await
        })
        .await
    }

    fn record(
        &self,
        name: &Arc<str>,
        transactor: Option<Transactor>,
        decides: Option<WorkId>,
    ) -> Proposal {
        let transactor = transactor.map(|it| Transactor { updated_at: self.store.now().at, ..it });
        Proposal::new(
            ShardId::home_of(name),
            Command::SetTransactor { name: name.clone(), transactor, decides },
        )
    }

    /// Records a transactor that has no open transaction, and finishes the one that it had.
    pub(super) async fn conclude(
        &self,
        name: &Arc<str>,
        next: Option<Transactor>,
        work: Option<WorkId>,
    ) -> Result<(), Error> {
        let commits =
            next.as_ref().is_some_and(|it| it.state == TransactionState::Ended(Marker::Commit));
        self.proposer.propose_all(vec![self.record(name, next, work.filter(|_| commits))]).await?;
        if let Some(work) = work {
            let locked = self
                .atomic
                .lock(self.atomic.shards_of(work).into_iter().map(|it| (it, false)))
                .await;
            _ = self.atomic.finish(work, ShardId::home_of(name), locked).await?;
        }
        Ok(())
    }

    pub(super) fn successor_of(&self, producer: ProducerEpoch) -> ProducerEpoch {
        match producer.epoch {
            epoch if epoch < i16::MAX - 1 => ProducerEpoch { epoch: epoch + 1, ..producer },
            _ => ProducerEpoch { id: new_producer_id(&self.store), epoch: 0 },
        }
    }

    /// Gives a transactional id to the caller. Its last producer is fenced, and its transaction aborted.
    ///
    /// A producer that only wants a new epoch passes the one that it has.
    pub async fn init(
        &self,
        name: &str,
        timeout: Duration,
        current: Option<ProducerEpoch>,
    ) -> Result<ProducerEpoch, Error> {
        let most = self.settings.max_transaction_timeout;
        if timeout.is_zero() || timeout > most {
            return Err(Error::Transaction(TransactionError::InvalidTimeout {
                most_ms: most.as_millis(),
            }));
        }
        names::check_transactional_id(name)?;
        self.make_room_for_transactor(name).await?;
        self.change_transactor(name, async move |this, name, old| {
            let producer = match (&old, current) {
                (None, _) => ProducerEpoch { id: new_producer_id(&this.store), epoch: 0 },
                (Some(old), Some(_)) if old.predecessor == current && old.open().is_none() => {
                    return Ok(old.producer);
                }
                (Some(old), Some(current)) if old.producer != current => {
                    return Err(Error::Produce(ProduceError::ProducerFenced));
                }
                (Some(old), _) => this.successor_of(old.producer),
            };
            let (state, updated_at) = (TransactionState::Empty, Timestamp::NONE);
            let owner = this.accounts.owner_after_init(&this.user, old.as_ref());
            let next =
                Transactor { producer, predecessor: current, timeout, state, updated_at, owner };
            this.conclude(&name, Some(next), old.and_then(|old| Some(old.open()?.work))).await?;
            this.changed.notify_one();
            Ok(producer)
        })
        .await
    }

    /// Adds work to a producer's transaction, which begins if none is open.
    async fn extend_transaction(
        &self,
        name: &str,
        producer: ProducerEpoch,
        work_by_shard: WorkByShard,
        change: impl FnOnce(&mut OpenTransaction) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        self.change_transactor(name, async move |this, name, transactor| {
            let transactor = check_producer(transactor, producer)?;
            let mut open = transactor.open().cloned().unwrap_or_else(|| OpenTransaction {
                work: WorkId(this.store.random_id()),
                started_at: this.store.now().at,
                partitions: BTreeSet::new(),
                groups: BTreeSet::new(),
            });
            change(&mut open)?;
            let (id, home) = (open.work, ShardId::home_of(&name));
            let (state, owner) = (TransactionState::Open(open), this.user.name().map(Arc::from));
            let next = Transactor { state, predecessor: None, owner, ..transactor };
            let mut proposals = vec![this.record(&name, Some(next), None)];
            proposals.extend(
                work_by_shard
                    .into_iter()
                    .map(|(shard, work)| Proposal::new(shard, Command::Prepare { id, home, work })),
            );
            let outcome = combine(this.proposer.propose_all(proposals).await?);
            this.changed.notify_one();
            outcome.map(drop).map_err(|refusal| {
                this.explainer.refusal(&this.user, refusal, |id| this.cache.name_of(id))
            })
        })
        .await
    }

    /// Lets a producer append to these partitions within its transaction.
    pub async fn add_partitions(
        &self,
        name: &str,
        producer: ProducerEpoch,
        partitions: &[(Arc<Topic>, u32)],
    ) -> Result<(), Error> {
        let (mut work_by_shard, mut ids) = (WorkByShard::new(), Vec::new());
        for (topic, index) in partitions {
            self.user.authorize(Right::Write, Resource::Topic, topic.name())?;
            let id = topic.partition(*index)?.id();
            work_by_shard.entry(topic.shard_of(*index)).or_default().enlists.push((id, producer));
            ids.push(id);
        }
        let change = |open: &mut OpenTransaction| {
            open.partitions.extend(ids);
            Ok(())
        };
        self.extend_transaction(name, producer, work_by_shard, change).await
    }

    /// Lets a producer commit a group's offsets within its transaction.
    pub async fn add_group(
        &self,
        name: &str,
        producer: ProducerEpoch,
        group: &str,
    ) -> Result<(), Error> {
        self.user.authorize_group(Right::Read, group)?;
        let group: Arc<str> = group.into();
        let change = |open: &mut OpenTransaction| {
            open.groups.insert(group);
            Ok(())
        };
        self.extend_transaction(name, producer, WorkByShard::new(), change).await
    }

    /// Prepares offsets that take effect if the producer's transaction commits, and release nothing
    /// until then. Gives an outcome for each, unless the transaction refuses them all.
    pub async fn commit_offsets(
        &self,
        name: &str,
        producer: ProducerEpoch,
        group: &str,
        caller: Caller<'_>,
        commits: Vec<Commit>,
    ) -> Result<Vec<Result<(), Error>>, Error> {
        let groups = self.groups.acting_as(&self.user);
        let _turn = match groups.admit(group, caller, true).await {
            Ok(turn) => turn,
            Err(error) => return Ok(vec![Err(error); commits.len()]),
        };
        let (group, mut work) = (Arc::from(group), WorkByShard::new());
        let add = |commit| {
            groups.check(&group, CommitBy::Member(caller), commit).map(|it| it.add_to(&mut work))
        };
        let outcomes = commits.into_iter().map(add).collect();
        let change = move |open: &mut OpenTransaction| match open.groups.contains(&group) {
            true => Ok(()),
            false => Err(Error::Transaction(TransactionError::InvalidState(
                "the group has not been added to the transaction; add it first",
            ))),
        };
        self.extend_transaction(name, producer, work, change).await?;
        Ok(outcomes)
    }

    /// Commits or aborts a producer's transaction. Saying the same again is harmless.
    pub async fn end(
        &self,
        name: &str,
        producer: ProducerEpoch,
        marker: Marker,
    ) -> Result<(), Error> {
        self.change_transactor(name, async move |this, name, transactor| {
            let (transactor, state) =
                (check_producer(transactor, producer)?, TransactionState::Ended(marker));
            match transactor.open().map(|open| open.work) {
                None if transactor.state == state => Ok(()),
                None => Err(Error::Transaction(TransactionError::InvalidState(
                    "no transaction is open; add a partition or a group first",
                ))),
                work => this.conclude(&name, Some(Transactor { state, ..transactor }), work).await,
            }
        })
        .await
    }

    /// The transactional ids that the user may see, by name.
    pub fn list(&self) -> Vec<TransactionInfo> {
        let (now, shards) = (self.store.now(), self.store.shards());
        let describe = |(name, transactor): (&Arc<str>, &Transactor)| {
            let ids = transactor.open().into_iter().flat_map(|open| &open.partitions);
            let partitions = ids
                .map(|id| (self.cache.name_of(*id), id.index))
                .filter(|(topic, _)| self.user.may(None, Resource::Topic, topic))
                .collect();
            let open_for =
                transactor.open().map(|_| shards[ShardId::home_of(name)].transactor_age(name, now));
            TransactionInfo {
                open_for,
                name: name.clone(),
                transactor: transactor.clone(),
                partitions,
            }
        };
        let mut all =
            Vec::from_iter(shards.iter().flat_map(|(_, it)| it.transactors()).map(describe));
        drop(shards);
        all.retain(|it| {
            self.user.may(None, Resource::TransactionalId, &it.name)
                || self
                    .accounts
                    .authorize_transactor(&self.user, &it.name, Some(&it.transactor))
                    .is_ok()
        });
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }

    /// Refuses unless the user may use the transactional id, and the producer is that id's. A batch
    /// names only its producer, so any writer could otherwise add to another user's transaction.
    pub fn authorize_write(&self, name: &str, producer_id: i64) -> Result<(), Error> {
        if self.user.authorize_admin().is_ok() {
            return Ok(());
        }
        let shards = self.store.shards();
        let transactor = shards[ShardId::home_of(name)].transactors().get(name);
        self.accounts.authorize_transactor(&self.user, name, transactor)?;
        transactor
            .filter(|it| it.producer.id == producer_id)
            .map(drop)
            .ok_or(Error::Transaction(TransactionError::UnknownProducer))
    }

    /// The idempotent producers that a partition remembers.
    pub fn producers(&self, topic: &Topic, partition: u32) -> Result<Vec<ProducerInfo>, Error> {
        self.user.authorize(Right::Read, Resource::Topic, topic.name())?;
        let partition = topic.partition(partition)?;
        let open = partition.open_transactions();
        let describe = |(id, producer): (i64, lowwater_partition::Producer)| ProducerInfo {
            producer: ProducerEpoch { id, epoch: producer.epoch },
            last_sequence: producer.last_sequence(),
            last_appended_at: producer.last_appended_at,
            transaction_start: open.iter().find(|(_, open)| *open == id).map(|(start, _)| *start),
        };
        Ok(partition.producers().into_iter().map(describe).collect())
    }
}
