//! Transactions that a producer holds open across requests, as Kafka's clients do.
//!
//! Each request prepares more work under the transaction's id. Ending it records the decision in
//! the home shard of the transactional id, and finishing writes the markers and the commits.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use lowwater_record::{Marker, Offset, Timestamp};
use lowwater_state::{
    Command, OpenTransaction, ProducerEpoch, ShardId, TransactionState, Transactor, WorkId,
};
use lowwater_store::{Environment, Proposal};
use tokio::sync::Notify;

use super::Shares;
use super::all_or_none::combine;
use crate::turns::Turns;
use crate::{Broker, Error, Resource, Right, Topic, names};

/// Requests for one transactional id take turns.
#[derive(Default)]
pub(crate) struct Transactors {
    turns: Turns,
    /// An id was taken, or a transaction opened, so there is a new deadline.
    pub(super) changed: Notify,
}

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
    let transactor =
        transactor.filter(|it| it.producer.id == producer.id).ok_or(Error::UnknownProducer)?;
    if transactor.producer == producer { Ok(transactor) } else { Err(Error::ProducerFenced) }
}

impl Broker {
    /// Runs a change in the id's turn, and to its end, if the user may use the id.
    pub(super) async fn change_transactor<T, Change>(
        &self,
        name: &str,
        change: impl FnOnce(Broker, Arc<str>, Option<Transactor>) -> Change + Send + 'static,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        Change: Future<Output = Result<T, Error>> + Send,
    {
        names::check_transactional_id(name)?;
        let (broker, name) = (self.clone(), Arc::<str>::from(name));
        Environment::uninterrupted(async move {
            let _turn = broker.office().transactors.turns.alone(&name).await;
            let transactor =
                broker.store().shards()[ShardId::home_of(&name)].transactors().get(&name).cloned();
            broker.authorize_transactor(&name, transactor.as_ref())?;
            change(broker.clone(), name.clone(), transactor).await
        })
        .await
    }

    fn record(
        &self,
        name: &Arc<str>,
        transactor: Option<Transactor>,
        decides: Option<WorkId>,
    ) -> Proposal {
        let transactor = transactor.map(|it| Transactor { updated_at: self.now(), ..it });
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
        self.propose_all(vec![self.record(name, next, work.filter(|_| commits))]).await?;
        if let Some(work) = work {
            let pass = self
                .office()
                .gates
                .enter(self.shards_of(work).into_iter().map(|shard| (shard, false)).collect())
                .await;
            _ = self.finish(work, ShardId::home_of(name), pass).await?;
        }
        Ok(())
    }

    pub(super) fn successor_of(&self, producer: ProducerEpoch) -> ProducerEpoch {
        match producer.epoch {
            epoch if epoch < i16::MAX - 1 => ProducerEpoch { epoch: epoch + 1, ..producer },
            _ => ProducerEpoch { id: self.new_producer_id(), epoch: 0 },
        }
    }

    /// Gives a transactional id to the caller. Its last holder is fenced, and its transaction aborted.
    ///
    /// A producer that only wants a new epoch passes the one that it has.
    pub async fn init_transactions(
        &self,
        name: &str,
        timeout: Duration,
        current: Option<ProducerEpoch>,
    ) -> Result<ProducerEpoch, Error> {
        let most = self.settings().max_transaction_timeout;
        if timeout.is_zero() || timeout > most {
            return Err(Error::InvalidTransactionTimeout { most_ms: most.as_millis() });
        }
        names::check_transactional_id(name)?;
        self.make_room_for_transactor(name).await?;
        self.change_transactor(name, async move |broker, name, old| {
            let producer = match (&old, current) {
                (None, _) => ProducerEpoch { id: broker.new_producer_id(), epoch: 0 },
                (Some(old), Some(_)) if old.predecessor == current && old.open().is_none() => {
                    return Ok(old.producer);
                }
                (Some(old), Some(current)) if old.producer != current => {
                    return Err(Error::ProducerFenced);
                }
                (Some(old), _) => broker.successor_of(old.producer),
            };
            let (state, updated_at) = (TransactionState::Empty, Timestamp::NONE);
            let owner = broker.owner_after_init(old.as_ref());
            let next =
                Transactor { producer, predecessor: current, timeout, state, updated_at, owner };
            broker.conclude(&name, Some(next), old.and_then(|old| Some(old.open()?.work))).await?;
            broker.office().transactors.changed.notify_one();
            Ok(producer)
        })
        .await
    }

    /// Adds work to a producer's transaction, which begins if none is open.
    async fn extend_transaction(
        &self,
        name: &str,
        producer: ProducerEpoch,
        shares: Shares,
        change: impl FnOnce(&mut OpenTransaction) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        self.change_transactor(name, async move |broker, name, transactor| {
            let transactor = check_producer(transactor, producer)?;
            let mut open = transactor.open().cloned().unwrap_or_else(|| OpenTransaction {
                work: WorkId(broker.store().random_id()),
                started_at: broker.now(),
                partitions: BTreeSet::new(),
                groups: BTreeSet::new(),
            });
            change(&mut open)?;
            let (id, home) = (open.work, ShardId::home_of(&name));
            let (state, owner) = (TransactionState::Open(open), broker.user_name().map(Arc::from));
            let next = Transactor { state, predecessor: None, owner, ..transactor };
            let mut proposals = vec![broker.record(&name, Some(next), None)];
            proposals.extend(
                shares
                    .into_iter()
                    .map(|(shard, work)| Proposal::new(shard, Command::Prepare { id, home, work })),
            );
            let outcome = combine(broker.propose_all(proposals).await?);
            broker.office().transactors.changed.notify_one();
            outcome
                .map(drop)
                .map_err(|refusal| broker.explain_refusal(refusal, |id| broker.name_of(id)))
        })
        .await
    }

    /// Lets a producer append to these partitions within its transaction.
    pub async fn add_partitions_to_transaction(
        &self,
        name: &str,
        producer: ProducerEpoch,
        partitions: &[(Arc<Topic>, u32)],
    ) -> Result<(), Error> {
        let (mut shares, mut ids) = (Shares::new(), Vec::new());
        for (topic, index) in partitions {
            self.authorize(Right::Write, Resource::Topic, topic.name())?;
            let id = topic.partition(*index)?.id();
            shares.entry(topic.shard_of(*index)).or_default().enlists.push((id, producer));
            ids.push(id);
        }
        let change = |open: &mut OpenTransaction| {
            open.partitions.extend(ids);
            Ok(())
        };
        self.extend_transaction(name, producer, shares, change).await
    }

    /// Lets a producer commit a group's offsets within its transaction.
    pub async fn add_group_to_transaction(
        &self,
        name: &str,
        producer: ProducerEpoch,
        group: &str,
    ) -> Result<(), Error> {
        self.authorize_group(Right::Read, group)?;
        let group: Arc<str> = group.into();
        let change = |open: &mut OpenTransaction| {
            open.groups.insert(group);
            Ok(())
        };
        self.extend_transaction(name, producer, Shares::new(), change).await
    }

    pub(crate) async fn prepare_commits(
        &self,
        name: &str,
        producer: ProducerEpoch,
        group: Arc<str>,
        shares: Shares,
    ) -> Result<(), Error> {
        let change = move |open: &mut OpenTransaction| match open.groups.contains(&group) {
            true => Ok(()),
            false => Err(Error::InvalidTransactionState(
                "the group has not been added to the transaction; add it first",
            )),
        };
        self.extend_transaction(name, producer, shares, change).await
    }

    /// Commits or aborts a producer's transaction. Saying the same again is harmless.
    pub async fn end_transaction(
        &self,
        name: &str,
        producer: ProducerEpoch,
        marker: Marker,
    ) -> Result<(), Error> {
        self.change_transactor(name, async move |broker, name, transactor| {
            let (transactor, state) =
                (check_producer(transactor, producer)?, TransactionState::Ended(marker));
            match transactor.open().map(|open| open.work) {
                None if transactor.state == state => Ok(()),
                None => Err(Error::InvalidTransactionState(
                    "no transaction is open; add a partition or a group first",
                )),
                work => {
                    broker.conclude(&name, Some(Transactor { state, ..transactor }), work).await
                }
            }
        })
        .await
    }

    /// The topics and partitions in which an open transaction may yet move a group.
    pub fn pending_commits(&self, group: &str) -> BTreeSet<(Arc<str>, u32)> {
        let shards = self.store().shards();
        let pending = shards.iter().flat_map(|(_, shard)| shard.prepared_commits());
        pending
            .filter(|it| &*it.group == group && self.may(None, Resource::Group, group))
            .map(|it| (self.name_of(it.partition), it.partition.index))
            .filter(|(topic, _)| self.may(None, Resource::Topic, topic))
            .collect()
    }

    /// The transactional ids that the user may see, by name.
    pub fn transactions(&self) -> Vec<TransactionInfo> {
        let (now, shards) = (self.store().now(), self.store().shards());
        let describe = |(name, transactor): (&Arc<str>, &Transactor)| {
            let ids = transactor.open().into_iter().flat_map(|open| &open.partitions);
            let partitions = ids
                .map(|id| (self.name_of(*id), id.index))
                .filter(|(topic, _)| self.may(None, Resource::Topic, topic))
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
            self.may(None, Resource::TransactionalId, &it.name)
                || self.authorize_transactor(&it.name, Some(&it.transactor)).is_ok()
        });
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }

    /// Refuses unless the user may use the transactional id, and the producer is that id's. A batch
    /// names only its producer, so any writer could otherwise add to another user's transaction.
    pub fn authorize_transactional_write(&self, name: &str, producer_id: i64) -> Result<(), Error> {
        if self.authorize_admin().is_ok() {
            return Ok(());
        }
        let shards = self.store().shards();
        let holder = shards[ShardId::home_of(name)].transactors().get(name);
        self.authorize_transactor(name, holder)?;
        holder.filter(|it| it.producer.id == producer_id).map(drop).ok_or(Error::UnknownProducer)
    }

    /// The idempotent producers that a partition remembers.
    pub fn producers(&self, topic: &Topic, partition: u32) -> Result<Vec<ProducerInfo>, Error> {
        self.authorize(Right::Read, Resource::Topic, topic.name())?;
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

    /// The transactional id that a producer holds or held, and its current epoch.
    pub(crate) fn transactor_of(&self, producer_id: i64) -> Option<(Arc<str>, ProducerEpoch)> {
        let shards = self.store().shards();
        let mut all = shards.iter().flat_map(|(_, shard)| shard.transactors());
        all.find(|(_, it)| it.producer.id == producer_id)
            .map(|(name, it)| (name.clone(), it.producer))
    }
}
