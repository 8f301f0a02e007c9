//! One request that appends to any topics, commits offsets and checks expectations, all or none.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lowwater_access::{Resource, Right};
use lowwater_partition::{PartitionId, TopicId};
use lowwater_record::Offset;
use lowwater_state::{Append, IdempotencyRecord, Landing, Refusal, RequestKey};
use lowwater_store::Urgency;

use super::Transactions;
use super::keys::{Attempt, Claim};
use crate::atomic::{Pause, WorkByShard};
use crate::produce::{Router, check_totals, number_records};
use crate::turns::Turn;
use crate::{
    Commit, CommitBy, Draft, Error, Groups, NewRecord, Placed, Produce, Receipt, TransactionError,
    names,
};

/// The high-water mark that a partition must have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Expectation {
    pub topic: String,
    pub partition: u32,
    pub high: Offset,
}

/// Numbers a request's topics in order of appearance. Most requests have one, and so need no map.
#[derive(Default)]
struct TopicNumbers {
    first: Option<Arc<str>>,
    others: BTreeMap<Arc<str>, u32>,
}

impl TopicNumbers {
    fn len(&self) -> u32 {
        u32::from(self.first.is_some()) + self.others.len() as u32
    }

    fn get(&self, topic: &str) -> Option<u32> {
        if self.first.as_deref() == Some(topic) { Some(0) } else { self.others.get(topic).copied() }
    }

    fn add(&mut self, topic: Arc<str>) {
        match self.len() {
            0 => self.first = Some(topic),
            number => _ = self.others.insert(topic, number),
        }
    }
}

/// A request being put together. Filling it costs CPU time and touches nothing else.
pub struct Transaction {
    produce: Produce,
    claim: Option<Claim>,
    /// Where the records went, if the request has been done before.
    earlier: Option<BTreeMap<(u32, u32), Landing>>,
    /// Chooses the partition of keyless records, the same way for each try of a keyed request.
    turn: Option<u32>,
    topics: TopicNumbers,
    drafts: Vec<Draft>,
    /// Each record's topic; and its partition too, if this is a repeat.
    routes: Vec<(u32, u32)>,
    bytes: usize,
    expected_bytes: usize,
    commits: Vec<(String, Commit)>,
    ack: Option<(String, Receipt)>,
    expectations: Vec<Expectation>,
    /// Of its one shard, if the caller has checked a condition there.
    pub(crate) pause: Option<Pause>,
}

impl Transaction {
    /// Adds a record. A missing topic is created, as it is by producing.
    pub fn push(&mut self, topic: &str, record: NewRecord<'_>) -> Result<(), Error> {
        let number = self.topics.get(topic).unwrap_or(self.topics.len());
        let is_new = number == self.topics.len();
        let mut partition = 0;
        if let Some(landings) = &self.earlier {
            // A repeat is only routed, so that nothing that has changed since can refuse it.
            let of_topic = landings.range((number, 0)..=(number, u32::MAX)).next();
            let (_, landing) = of_topic.ok_or(Error::Transaction(TransactionError::KeyReused))?;
            partition =
                Router::new(landing.partition_count, self.turn.unwrap_or(0)).partition_of(&record);
            // Each shard forgets an old key in its own time, and half a memory gives no reply.
            if !landings.contains_key(&(number, partition)) {
                return Err(Error::Transaction(TransactionError::KeyReused));
            }
        } else {
            if is_new {
                self.drafts.truncate(number as usize);
                let mut draft = self.produce.draft(topic, self.turn)?;
                draft.expect_bytes(std::mem::take(&mut self.expected_bytes));
                self.drafts.push(draft);
            }
            let draft = &mut self.drafts[number as usize];
            let before = draft.bytes();
            draft.push(record)?;
            self.bytes += draft.bytes() - before;
            check_totals(self.routes.len() + 1, self.bytes)?;
        }
        if is_new {
            let draft = self.drafts.get(number as usize);
            self.topics.add(draft.map_or_else(|| topic.into(), |draft| draft.topic().clone()));
        }
        self.routes.push((number, partition));
        Ok(())
    }

    /// Makes it fail if a topic that it has records for is gone by the time it is carried out.
    pub(crate) fn forbid_creation(&mut self) {
        self.drafts.iter_mut().for_each(|draft| draft.may_create_topic = false);
    }

    /// As [`Draft::expect_bytes`], for the next topic that is named.
    pub fn expect_bytes(&mut self, bytes: usize) {
        self.expected_bytes = bytes;
    }

    /// Adds an offset commit.
    pub fn commit(&mut self, group: &str, commit: Commit) {
        self.commits.push((group.to_owned(), commit));
    }

    /// Acknowledges a poll. Unlike a plain ack, this is refused if the receipt has been used.
    pub fn ack(&mut self, group: &str, receipt: Receipt) {
        self.ack = Some((group.to_owned(), receipt));
    }

    /// Adds a condition.
    pub fn expect(&mut self, expectation: Expectation) {
        self.expectations.push(expectation);
    }

    /// Compresses and checksums what is still open. Carrying it out does this if the caller has not.
    pub fn seal(&mut self) {
        self.drafts.iter_mut().for_each(Draft::seal);
    }

    /// Whether the request has been done before, so that carrying it out only gives its reply.
    pub fn is_repeat(&self) -> bool {
        self.earlier.is_some()
    }

    /// How many records it has.
    pub fn record_count(&self) -> usize {
        self.routes.len()
    }
}

/// A request as the shards will see it.
#[derive(Default)]
struct Resolved {
    work: WorkByShard,
    names: BTreeMap<TopicId, Arc<str>>,
    landings: BTreeMap<PartitionId, Landing>,
    urgencies: Vec<Urgency>,
}

/// Adds commits to a request's work. Until the turns are dropped, their groups get no members.
async fn add_commits(
    groups: &Groups,
    commits: &[(String, Commit)],
    resolved: &mut Resolved,
) -> Result<Vec<Turn>, Error> {
    for (group, commit) in commits {
        names::check_group(group)?;
        let checked = groups.check(&group.as_str().into(), CommitBy::Outsider, commit.clone())?;
        resolved.names.insert(checked.partition.topic, checked.topic.clone());
        checked.add_to(&mut resolved.work);
    }
    let names = BTreeSet::from_iter(commits.iter().map(|(group, _)| group.as_str()));
    groups.make_room_for_groups(&Vec::from_iter(names.iter().copied())).await?;
    let mut turns = Vec::new();
    for group in names {
        turns.push(groups.without_members(group).await?);
    }
    Ok(turns)
}

impl Transactions {
    /// Starts a request. With a key it is done at most once, and a repeat gets the first reply.
    ///
    /// This waits while another try with the same key is under way.
    pub async fn begin(&self, key: Option<RequestKey>) -> Result<Transaction, Error> {
        let key = key.map(|key| RequestKey { id: self.user.own_key(key.id), ..key });
        let (claim, earlier) = match key {
            None => (None, None),
            Some(key) => match self.attempt(key).await? {
                Attempt::First(claim) => (Some(claim), None),
                Attempt::Repeat(landings) => {
                    let by_route = landings.into_iter().map(|it| ((it.topic, it.partition), it));
                    (None, Some(by_route.collect()))
                }
            },
        };
        let (topics, drafts, routes, bytes, commits, ack, expectations) = Default::default();
        let (produce, turn) = (self.produce.acting_as(&self.user), key.map(|key| key.id as u32));
        Ok(Transaction {
            pause: None,
            produce,
            claim,
            earlier,
            turn,
            topics,
            drafts,
            routes,
            bytes,
            expected_bytes: 0,
            commits,
            ack,
            expectations,
        })
    }

    /// Does all of a request or none of it, and says where each record went.
    pub async fn transact(&self, request: Transaction) -> Result<Vec<Placed>, Error> {
        self.authorize_request(&request)?;
        if let Some(landings) = request.earlier {
            let base_offsets = landings.into_iter().map(|(route, it)| (route, it.base_offset));
            return Ok(number_records(request.routes.into_iter(), base_offsets));
        }
        self.carry_out(request).await
    }

    /// Comes first, so that a request that is refused in part creates no topic.
    fn authorize_request(&self, request: &Transaction) -> Result<(), Error> {
        let mut written = request.topics.first.iter().chain(request.topics.others.keys());
        written.try_for_each(|topic| self.user.authorize(Right::Write, Resource::Topic, topic))?;
        let mut expected = request.expectations.iter();
        expected.try_for_each(|it| self.user.authorize(Right::Read, Resource::Topic, &it.topic))?;
        request.commits.iter().try_for_each(|(group, commit)| {
            self.user.authorize(Right::Read, Resource::Group, group)?;
            self.user.authorize(Right::Read, Resource::Topic, &commit.topic)
        })
    }

    async fn carry_out(&self, mut request: Transaction) -> Result<Vec<Placed>, Error> {
        let (mut resolved, groups) = (Resolved::default(), self.groups.acting_as(&self.user));
        let ack =
            request.ack.as_ref().map(|(group, receipt)| groups.begin_sole_ack(group, *receipt));
        let ack = ack.transpose()?;
        let _without_members = match request.commits.is_empty() {
            true => Vec::new(),
            false => Box::pin(add_commits(&groups, &request.commits, &mut resolved)).await?,
        };
        ack.iter().for_each(|ack| ack.add_commits(&mut resolved.work));
        if request.drafts.iter().any(|draft| self.cache.named(draft.topic()).is_none()) {
            self.check_before_creating(&request, &resolved)?;
        }
        let drafts = self.add_appends(&mut request, &mut resolved).await?;
        request.expectations.iter().try_for_each(|it| self.add_expectation(&mut resolved, it))?;

        let Resolved { work: mut by_shard, names, mut landings, urgencies } = resolved;
        for work in by_shard.values_mut() {
            let of_work =
                || work.appends.iter().map(|append| landings[&append.partition]).collect();
            work.idempotency_record = request
                .claim
                .as_ref()
                .map(|claim| IdempotencyRecord { key: claim.key, landings: of_work() });
        }
        // Only a plain append to one partition is as lax as its topic allows.
        let is_plain = urgencies.len() == 1 && request.commits.is_empty() && ack.is_none();
        let urgency = if is_plain { urgencies[0] } else { Urgency::Sync };
        let guard = (request.claim.is_some() || ack.is_some()).then_some((request.claim, ack));
        let outcome = self.atomic.all_or_none_with(by_shard, urgency, request.pause, guard).await;
        let outcome = outcome.map_err(|error| self.explainer.full_disk(&self.user, error))?;
        request.commits.iter().for_each(|(group, _)| groups.registry.wake_workers(group));
        let applied = outcome.map_err(|refusal| self.explain_with_names(refusal, &names))?;

        for (partition, appended) in applied.appended {
            landings
                .entry(partition)
                .and_modify(|landing| landing.base_offset = appended.base_offset);
        }
        let mut partitions = Vec::from_iter(drafts.iter().map(Draft::partitions));
        let route =
            |(topic, _): (u32, u32)| (topic, partitions[topic as usize].next().unwrap_or(0));
        let base_offsets =
            landings.into_values().map(|it| ((it.topic, it.partition), it.base_offset));
        Ok(number_records(request.routes.into_iter().map(route), base_offsets))
    }

    /// `names` lacks the topics that only the receipt speaks of.
    fn explain_with_names(&self, refusal: Refusal, names: &BTreeMap<TopicId, Arc<str>>) -> Error {
        self.explainer.refusal(&self.user, refusal, |id| {
            names.get(&id.topic).cloned().unwrap_or_else(|| self.cache.name_of(id))
        })
    }

    /// A request that is bound to be refused must not leave a new topic behind.
    fn check_before_creating(
        &self,
        request: &Transaction,
        resolved: &Resolved,
    ) -> Result<(), Error> {
        let mut trial = Resolved {
            work: resolved.work.clone(),
            names: resolved.names.clone(),
            ..Resolved::default()
        };
        for expectation in &request.expectations {
            let Expectation { topic, partition, high: expected } = expectation;
            let draft = request.drafts.iter().find(|draft| {
                &**draft.topic() == topic && self.cache.get(&self.user, None, topic).is_err()
            });
            let Some(draft) = draft else {
                self.add_expectation(&mut trial, expectation)?;
                continue;
            };
            draft.check_partition(*partition)?;
            if *expected != Offset::ZERO {
                let (topic, partition) = (draft.topic().clone(), *partition);
                return Err(Error::Transaction(TransactionError::OffsetConflict {
                    topic,
                    partition,
                    expected: *expected,
                    high: Offset::ZERO,
                }));
            }
        }
        let checked =
            trial.work.iter().try_for_each(|(shard, work)| self.store.shards()[*shard].check(work));
        checked.map_err(|refusal| self.explain_with_names(refusal, &trial.names))
    }

    fn add_expectation(
        &self,
        resolved: &mut Resolved,
        expectation: &Expectation,
    ) -> Result<(), Error> {
        let topic = self.cache.get(&self.user, None, &expectation.topic)?;
        let partition = topic.partition(expectation.partition)?.id();
        resolved
            .work
            .entry(topic.shard_of(partition.index))
            .or_default()
            .expects
            .push((partition, expectation.high));
        resolved.names.insert(topic.id(), topic.name().clone());
        Ok(())
    }

    async fn add_appends(
        &self,
        request: &mut Transaction,
        resolved: &mut Resolved,
    ) -> Result<Vec<Draft>, Error> {
        let mut bound = Vec::new();
        for (number, draft) in (0..).zip(std::mem::take(&mut request.drafts)) {
            let (mut draft, topic) = request.produce.bind(draft).await?;
            for (append, urgency) in draft.take_appends(&topic) {
                let Append { partition, .. } = append;
                let (partition_count, base_offset) = (topic.partition_count(), Offset::ZERO);
                let landing = Landing {
                    topic: number,
                    partition_count,
                    partition: partition.index,
                    base_offset,
                };
                resolved.landings.insert(partition, landing);
                resolved.urgencies.push(urgency);
                resolved
                    .work
                    .entry(topic.shard_of(partition.index))
                    .or_default()
                    .appends
                    .push(append);
            }
            resolved.names.insert(topic.id(), topic.name().clone());
            bound.push(draft);
        }
        Ok(bound)
    }
}
