//! Keeps a node's topics, users and files up with what the coordinator has done to the shards.

use lowwater_record::Timestamp;
use tokio::time::sleep;

use crate::Broker;

impl Broker {
    /// Returns once clients are shown all that this node had applied when it was called.
    pub(crate) async fn mirror(&self) {
        let broker = self.unrestricted();
        // Changes that have been taken must not be dropped with a request.
        crate::Environment::uninterrupted(async move { broker.mirror_in_turn().await }).await;
    }

    async fn mirror_in_turn(&self) {
        let Some(member) = &self.inner.member else { return };
        let _turn = member.mirror_turn.lock().await;
        let mut changes = member.cluster.store().take_changes();
        self.follow_sign_in();
        if changes.is_sweeping {
            self.inner.accounts.follow(self.store().shards().users(), None);
            changes.topics = self.all_topic_names();
        }
        for name in &changes.users {
            self.inner.accounts.follow(self.store().shards().users(), Some(name));
        }

        let mut has_stray_indexes = changes.is_sweeping;
        for name in &changes.topics {
            let (before, after) = (self.inner.topics.get(name), self.publish(name));
            // A copy may have made this node a holder of some of its partitions.
            after.iter().filter(|it| it.config.table).for_each(|it| self.follow_table(it));
            let Some(before) = before else { continue };
            let after = after.filter(|it| it.id() == before.id());
            if after.is_none() && before.config.max_age.is_some() {
                member.erasure_due.notify_one();
            }
            has_stray_indexes |= before.config.table && after.is_none_or(|it| !it.config.table);
        }
        if has_stray_indexes && let Err(error) = self.drop_stray_indexes().await {
            tracing::error!(%error, "cannot remove the index of what is no longer a table");
        }
    }

    pub(super) async fn keep_mirroring(self) {
        let Some(member) = &self.inner.member else { return };
        loop {
            tokio::select! {
                biased;
                () = self.office().stop.raised() => return,
                () = member.cluster.store().changed() => self.mirror().await,
            }
            // Beside this task, so that a checkpoint keeps no new topic from being shown. What one
            // that fails leaves behind, the next erases.
            if !self.store().partitions().deleted_directories().is_empty() {
                let store = self.inner.store.clone();
                tokio::spawn(async move { store.checkpoint().await });
            }
        }
    }

    /// Erases the journal's copy of each deleted topic with a deadline, which no later check knows of.
    pub(super) async fn keep_erasing(self) {
        let Some(member) = &self.inner.member else { return };
        let erase_when_due = async {
            while self.is_running() {
                member.erasure_due.notified().await;
                if let Err(error) = self.store().erase_journal(Timestamp(i64::MAX)).await {
                    tracing::error!(%error, "cannot yet erase a deleted topic from the journal");
                    sleep(self.settings().retention_check_interval).await;
                    member.erasure_due.notify_one();
                }
            }
        };
        tokio::select! {
            biased;
            () = self.office().stop.raised() => {}
            () = erase_when_due => {}
        }
    }
}
