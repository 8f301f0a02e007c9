//! Work that happens in all of its shards or in none: prepare, decide, finish.
//!
//! - Once the home shard has the decision the work will be done, whatever fails. Work that has no
//!   decision when its driver is gone is discarded.
//! - Work with a condition needs the high-water marks to stay still from its check to its finish.
//!   The shard itself defers plain appends meanwhile. The coordinator's own work must never wait in a
//!   shard, where the finish would queue behind it, so it takes turns by a lock on each shard.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use lowwater_state::{Applied, Command, Outcome, ShardId, Work, WorkId};
use lowwater_store::{Environment, Proposal, Proposer, Store, StoreError, Urgency};
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

use crate::Error;

const RETRY_AFTER: Duration = Duration::from_millis(250);

/// What one request asks of each shard.
pub(crate) type WorkByShard = BTreeMap<ShardId, Work>;

pub(crate) fn combine(outcomes: Vec<Outcome>) -> Outcome {
    let mut all = Applied::default();
    for outcome in outcomes {
        all.appended.extend(outcome?.appended);
    }
    Ok(all)
}

/// Drives the work of one coordinator epoch.
pub(crate) struct Atomic {
    store: Arc<Store>,
    proposer: Proposer,
    locks: Vec<Arc<RwLock<()>>>,
}

/// Locks on shards, until this is dropped.
#[derive(Default)]
pub(crate) struct Locked {
    shared: Vec<OwnedRwLockReadGuard<()>>,
    exclusive: Vec<OwnedRwLockWriteGuard<()>>,
}

/// A shard in which nothing is appended, so that a condition can be checked outside of apply. It is
/// prepared work that does nothing, and is finished together with what follows from the check.
pub(crate) struct Pause {
    /// `None` once it is finished.
    atomic: Option<Arc<Atomic>>,
    shard: ShardId,
    id: WorkId,
    locked: Locked,
}

impl Drop for Pause {
    fn drop(&mut self) {
        let (id, shard, locked) = (self.id, self.shard, std::mem::take(&mut self.locked));
        if let (Some(atomic), Ok(runtime)) =
            (self.atomic.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(async move { drop(atomic.finish(id, shard, locked).await) });
        }
    }
}

impl Atomic {
    pub(crate) fn new(store: Arc<Store>, proposer: Proposer) -> Self {
        Self { store, proposer, locks: ShardId::all().map(|_| Arc::default()).collect() }
    }

    /// Locks each shard, exclusively where it is paired with `true`. They come in the order of their
    /// numbers, so no two requests wait for each other.
    pub(crate) async fn lock(&self, shards: impl IntoIterator<Item = (ShardId, bool)>) -> Locked {
        let mut locked = Locked::default();
        for (shard, is_exclusive) in shards {
            let lock = self.locks[usize::from(shard.0)].clone();
            match is_exclusive {
                true => locked.exclusive.push(lock.write_owned().await),
                false => locked.shared.push(lock.read_owned().await),
            }
        }
        locked
    }

    /// Returns once every earlier append to a shard is applied. No later one is, while the pause lasts.
    pub(crate) async fn pause(self: &Arc<Self>, shard: ShardId) -> Result<Pause, StoreError> {
        let (this, id) = (self.clone(), WorkId(self.store.random_id()));
        let locked = self.lock([(shard, true)]).await;
        // The pause is dropped only once the prepare is applied, and so finds it.
        Environment::uninterrupted(async move {
            let pause = Pause { atomic: Some(this.clone()), shard, id, locked };
            let work = Work { is_exclusive: true, ..Work::default() };
            // If a crash takes it back, nothing is lost.
            let (command, urgency) = (Command::Prepare { id, home: shard, work }, Urgency::Lazy);
            this.proposer.propose_all(vec![Proposal { shard, command, urgency }]).await?;
            Ok(pause)
        })
        .await
    }

    /// Does all of the work or none, on disk before it returns.
    pub(crate) async fn all_or_none(self: &Arc<Self>, work: WorkByShard) -> Result<Outcome, Error> {
        self.all_or_none_with(work, Urgency::Sync, None, None::<()>).await
    }

    /// `urgency` and `pause` are for work in one shard. `guard` is dropped only once the outcome is
    /// final, even if the caller has gone.
    pub(crate) async fn all_or_none_with(
        self: &Arc<Self>,
        mut work: WorkByShard,
        urgency: Urgency,
        pause: Option<Pause>,
        guard: Option<impl Send + 'static>,
    ) -> Result<Outcome, Error> {
        if work.len() > 1 {
            let this = self.clone();
            return Ok(Environment::uninterrupted(
                async move { this.across_shards(work, guard).await },
            )
            .await?);
        }
        let Some((shard, work)) = work.pop_first() else { return Ok(Ok(Applied::default())) };
        Ok(self.in_one_shard(shard, work, urgency, pause, guard).await?)
    }

    async fn in_one_shard(
        &self,
        shard: ShardId,
        work: Work,
        urgency: Urgency,
        mut pause: Option<Pause>,
        guard: Option<impl Send + 'static>,
    ) -> Result<Outcome, StoreError> {
        let needs_lock = pause.is_none() && !work.appends.is_empty();
        let locked = self.lock(needs_lock.then_some((shard, false))).await;
        let finish = pause.as_ref().map(|it| Command::Finish { id: it.id, is_decided: false });
        let commands = [Command::Do(work)].into_iter().chain(finish);
        let queued = self
            .proposer
            .submit(commands.map(|command| Proposal { shard, command, urgency }).collect())
            .await?;
        // Whatever is queued from now on is applied after this.
        drop((locked, pause.as_mut().map(|it| std::mem::take(&mut it.locked))));
        if guard.is_none() && pause.is_none() {
            return Ok(queued.await?.remove(0));
        }
        Environment::uninterrupted(async move {
            let (_guard, mut outcomes) = (guard, queued.await?);
            pause.iter_mut().for_each(|finished| finished.atomic = None);
            Ok(outcomes.remove(0))
        })
        .await
    }

    async fn across_shards(
        self: &Arc<Self>,
        work: WorkByShard,
        guard: impl Send + 'static,
    ) -> Result<Outcome, StoreError> {
        let id = WorkId(self.store.random_id());
        let shards = Vec::from_iter(work.keys().copied());
        let home = shards[(id.0 % shards.len() as u128) as usize];
        let with_marks =
            work.iter().filter(|(_, it)| !it.appends.is_empty() || !it.expects.is_empty());
        let locks = Vec::from_iter(with_marks.map(|(shard, it)| (*shard, !it.expects.is_empty())));
        let locked = self.lock(locks).await;

        let prepare = |(shard, work)| Proposal::new(shard, Command::Prepare { id, home, work });
        let prepared =
            combine(self.proposer.propose_all(work.into_iter().map(prepare).collect()).await?);
        let decided = match prepared {
            Ok(_) => self.proposer.propose(home, Command::Decide { id }).await,
            refused => Ok(refused),
        };
        let finished = self.finish(id, home, (locked, guard)).await;
        match decided? {
            Ok(_) => finished,
            refused => Ok(refused),
        }
    }

    /// The shards in which a part of this work waits.
    pub(crate) fn shards_of(&self, id: WorkId) -> Vec<ShardId> {
        let shards = self.store.shards();
        shards.iter().filter(|(_, state)| state.is_prepared(id)).map(|(shard, _)| shard).collect()
    }

    /// Does or discards the prepared parts, as the home shard says. After a failure it goes on
    /// trying in the background, and keeps `guard` until it is done.
    pub(crate) async fn finish(
        self: &Arc<Self>,
        id: WorkId,
        home: ShardId,
        guard: impl Send + 'static,
    ) -> Result<Outcome, StoreError> {
        let finished = self.try_to_finish(id, home).await;
        if finished.is_err() {
            let this = self.clone();
            tokio::spawn(async move {
                while this.proposer.check_open().is_ok()
                    && this.try_to_finish(id, home).await.is_err()
                {
                    tokio::time::sleep(RETRY_AFTER).await;
                }
                drop(guard);
            });
        }
        finished
    }

    async fn try_to_finish(&self, id: WorkId, home: ShardId) -> Result<Outcome, StoreError> {
        let is_decided = self.store.shards()[home].decided().contains(&id);
        let finish = |shard| Proposal::new(shard, Command::Finish { id, is_decided });
        let outcomes =
            self.proposer.propose_all(self.shards_of(id).into_iter().map(finish).collect()).await?;
        if is_decided {
            // Nobody waits for this. If it is lost, the next start does it again.
            let command = Command::Forget { id };
            drop(
                self.proposer
                    .submit(vec![Proposal { shard: home, command, urgency: Urgency::Lazy }])
                    .await,
            );
        }
        Ok(combine(outcomes))
    }

    /// Finishes the work that the last stop interrupted. A producer's open transaction stays open.
    pub(crate) async fn finish_interrupted_work(&self) -> Result<(), Error> {
        let (mut interrupted, mut open) = (BTreeSet::new(), BTreeSet::new());
        for (shard, state) in self.store.shards().iter() {
            interrupted
                .extend(state.prepared().chain(state.decided().iter().map(|id| (*id, shard))));
            open.extend(state.transactors().values().filter_map(|it| Some(it.open()?.work)));
        }
        for (id, home) in interrupted.into_iter().filter(|(id, _)| !open.contains(id)) {
            _ = self.try_to_finish(id, home).await?;
        }
        Ok(())
    }
}
