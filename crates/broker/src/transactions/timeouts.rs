//! Aborts the transactions that may not stay open: past their timeout, or in the way of a cut.
//! Forgets the transactional ids that are no longer used.

use std::sync::Arc;
use std::time::Duration;

use lowwater_partition::Partition;
use lowwater_record::{Marker, Offset};
use lowwater_state::{Now, Shard, ShardId, TransactionState, Transactor};
use tokio::time::sleep;

use super::Transactions;
use crate::{Error, TransactionError};

const CHECK_EVERY: Duration = Duration::from_secs(1);
const CHECK_UNUSED_EVERY: Duration = Duration::from_secs(10 * 60);
/// As Kafka's `transactional.id.expiration.ms`.
const FORGET_AFTER: Duration = Duration::from_secs(7 * 24 * 60 * 60);

fn is_overdue(home: &Shard, name: &str, now: Now) -> bool {
    home.transactors().get(name).is_some_and(|transactor| {
        let limit = if transactor.open().is_some() { transactor.timeout } else { FORGET_AFTER };
        home.transactor_age(name, now) >= limit
    })
}

impl Transactions {
    /// Aborts a transaction under a new epoch, so that its producer cannot go on as if it were open.
    async fn abort(&self, name: &Arc<str>, transactor: Transactor, why: &str) -> Result<(), Error> {
        let Some(work) = transactor.open().map(|open| open.work) else { return Ok(()) };
        let (producer, predecessor) =
            (self.successor_of(transactor.producer), Some(transactor.producer));
        let next = Transactor {
            producer,
            predecessor,
            state: TransactionState::Ended(Marker::Abort),
            ..transactor
        };
        self.conclude(name, Some(next), Some(work)).await?;
        tracing::warn!(transactional_id = &**name, why, "aborted a transaction");
        Ok(())
    }

    /// Aborts the open transactions that have records below `offset`.
    pub(crate) async fn abort_below(
        &self,
        partition: &Arc<Partition>,
        offset: Offset,
    ) -> Result<(), Error> {
        for open in partition.open_transactions().into_iter().filter(|(start, _)| *start < offset) {
            let Some((name, _)) = self.store.shards().transactor_of(open.1) else { continue };
            let partition = partition.clone();
            self.change_transactor(&name, async move |this, name, transactor| {
                match transactor.filter(|_| partition.open_transactions().contains(&open)) {
                    Some(transactor) => {
                        this.abort(&name, transactor, "a cap or a trim passes it").await
                    }
                    None => Ok(()),
                }
            })
            .await?;
        }
        Ok(())
    }

    /// Makes room for an id that is new. At `max.transactional.ids`, the longest unused ones that
    /// have no transaction open are forgotten early: some clients take a new id for each transaction.
    pub(super) async fn make_room_for_transactor(&self, name: &str) -> Result<(), Error> {
        let limit = self.settings.max_transactional_ids;
        loop {
            let oldest = {
                let (now, shards) = (self.store.now(), self.store.shards());
                let count: usize = shards.iter().map(|(_, it)| it.transactors().len()).sum();
                if count < limit || shards[ShardId::home_of(name)].transactors().contains_key(name)
                {
                    return Ok(());
                }
                let finished = shards.iter().flat_map(|(_, home)| home.finished_transactors(now));
                finished.max_by_key(|(_, age)| *age).map(|(name, _)| name.clone())
            };
            self.accounts.authorize_transactor(&self.user, name, None)?;
            let oldest =
                oldest.ok_or(Error::Transaction(TransactionError::TooManyIds { limit }))?;
            let forget =
                async |this: Self, name: Arc<str>, transactor: Option<Transactor>| match transactor
                    .filter(|it| it.open().is_none())
                {
                    Some(_) => this.conclude(&name, None, None).await,
                    None => Ok(()),
                };
            self.unrestricted().change_transactor(&oldest, forget).await?;
        }
    }

    /// Sets no timer while there is no transactional id.
    pub(crate) async fn keep_timing_out(self) {
        while self.proposer.check_open().is_ok() {
            let (mut overdue, mut is_any_open, now) = (Vec::new(), false, self.store.now());
            let mut is_any_known = false;
            for (_, home) in self.store.shards().iter() {
                is_any_known |= !home.transactors().is_empty();
                for (name, transactor) in home.transactors() {
                    is_any_open |= transactor.open().is_some();
                    overdue.extend(is_overdue(home, name, now).then(|| name.clone()));
                }
            }
            for name in overdue {
                // After a failure it is still overdue at the next check.
                _ = (self.change_transactor(&name, async move |this, name, transactor| {
                    let home = ShardId::home_of(&name);
                    match transactor.filter(|_| is_overdue(&this.store.shards()[home], &name, now))
                    {
                        Some(it) if it.open().is_some() => {
                            this.abort(&name, it, "it timed out").await
                        }
                        Some(_) => this.conclude(&name, None, None).await,
                        None => Ok(()),
                    }
                }))
                .await;
            }
            let next_check = async {
                if !is_any_open {
                    tokio::select! {
                        biased;
                        () = self.changed.notified() => {}
                        () = sleep(CHECK_UNUSED_EVERY), if is_any_known => {}
                    }
                }
                sleep(CHECK_EVERY).await;
            };
            tokio::select! {
                biased;
                () = self.stop.raised() => return,
                () = next_check => {}
            }
        }
    }
}
