//! Keeps this node's topics, users and files up with what has been applied to the shards.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use lowwater_record::Timestamp;
use lowwater_store::{Environment, Store};
use tokio::sync::{Mutex, Notify};
use tokio::time::sleep;

use crate::Error;
use crate::access::Accounts;
use crate::stop::StopSignal;
use crate::tables::Indexes;
use crate::topics::TopicCache;

pub(crate) struct Loader {
    store: Arc<Store>,
    cache: Arc<TopicCache>,
    accounts: Arc<Accounts>,
    indexes: Arc<Indexes>,
    refresh_turn: Mutex<()>,
    reclaim_turn: Mutex<()>,
    reclaim_due: Notify,
    /// The journal may have records of a deleted topic with a deadline, which no later check knows of.
    owes_erasure: AtomicBool,
    may_have_stray_indexes: AtomicBool,
}

impl Loader {
    pub(crate) fn new(
        store: Arc<Store>,
        cache: Arc<TopicCache>,
        accounts: Arc<Accounts>,
        indexes: Arc<Indexes>,
    ) -> Self {
        let (refresh_turn, reclaim_turn, reclaim_due, owes_erasure, may_have_stray_indexes) =
            Default::default();
        Self {
            store,
            cache,
            accounts,
            indexes,
            refresh_turn,
            reclaim_turn,
            reclaim_due,
            owes_erasure,
            may_have_stray_indexes,
        }
    }

    /// Returns once clients are shown all that this node had applied when it was called.
    pub(crate) async fn refresh(self: &Arc<Self>) {
        let this = self.clone();
        // Changes that have been taken must not be dropped with a request.
        Environment::uninterrupted(async move { this.refresh_in_turn().await }).await;
    }

    async fn refresh_in_turn(&self) {
        let _turn = self.refresh_turn.lock().await;
        let mut changes = self.store.take_changes();
        self.accounts.follow_settings(&self.cache.settings());
        if changes.is_sweeping {
            self.accounts.follow(self.store.shards().users(), None);
            changes.topics = self.cache.all_names();
        }
        for name in &changes.users {
            self.accounts.follow(self.store.shards().users(), Some(name));
        }
        let mut has_ended_table = changes.is_sweeping;
        for name in &changes.topics {
            let before = self.cache.named(name);
            // A copy may have given this node records of a table that is otherwise unchanged.
            let after = self.cache.publish(name, |table| self.indexes.follow(table));
            let Some(before) = before else { continue };
            let after = after.filter(|it| it.id() == before.id());
            // A copy that replaces a shard drops partitions with no command.
            changes.has_dropped_deadline |=
                changes.is_sweeping && after.is_none() && before.config.max_age.is_some();
            has_ended_table |= before.config.table && after.is_none_or(|it| !it.config.table);
        }
        self.owes_erasure.fetch_or(changes.has_dropped_deadline, SeqCst);
        // At once, since the topic may become a table again, and must not find a stale index then.
        if has_ended_table && self.indexes.drop_strays().await.is_err() {
            self.may_have_stray_indexes.store(true, SeqCst);
        }
        if self.has_leftovers() {
            self.reclaim_due.notify_one();
        }
    }

    fn has_leftovers(&self) -> bool {
        self.owes_erasure.load(SeqCst)
            || self.may_have_stray_indexes.load(SeqCst)
            || !self.store.partitions().deleted_directories().is_empty()
    }

    /// Removes what deleted topics have left on this node's disk. With `erases`, that includes the
    /// journal's copy of their records.
    pub(crate) async fn reclaim(&self, erases: bool) -> Result<(), Error> {
        self.owes_erasure.fetch_or(erases, SeqCst);
        // Those who wait here find their work done, so many deletions share a checkpoint.
        let _turn = self.reclaim_turn.lock().await;
        if !self.store.partitions().deleted_directories().is_empty() {
            self.store.checkpoint().await?;
        }
        once(&self.may_have_stray_indexes, self.indexes.drop_strays()).await?;
        once(&self.owes_erasure, async { Ok(self.store.erase_journal(Timestamp(i64::MAX)).await?) })
            .await
    }

    /// Follows what other nodes change. Files are removed beside that, so that a checkpoint keeps no
    /// new topic from being shown.
    pub(crate) async fn keep_following(
        self: Arc<Self>,
        stop: Arc<StopSignal>,
        retry_after: Duration,
    ) {
        let refresh = async {
            loop {
                self.store.changed().await;
                self.refresh().await;
            }
        };
        let reclaim = async {
            while !stop.is_raised() {
                tokio::select! {
                    biased;
                    () = stop.raised() => return,
                    () = self.reclaim_due.notified() => {}
                }
                match self.reclaim(false).await {
                    Ok(()) => continue,
                    Err(Error::Stopped(_)) => return,
                    Err(error) => {
                        tracing::error!(%error, "cannot yet remove what a deleted topic has left")
                    }
                }
                self.reclaim_due.notify_one();
                tokio::select! { biased; () = stop.raised() => {} () = sleep(retry_after) => {} }
            }
        };
        tokio::select! { biased; () = refresh => {} () = reclaim => {} }
    }
}

/// Runs a step if it is owed. If it fails, it is still owed.
async fn once(
    is_owed: &AtomicBool,
    step: impl Future<Output = Result<(), Error>>,
) -> Result<(), Error> {
    if is_owed.swap(false, SeqCst) {
        step.await.inspect_err(|_| is_owed.store(true, SeqCst))?;
    }
    Ok(())
}
