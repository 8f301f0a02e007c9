//! Long polls. They wake on a change to a partition, never on a timer of their own.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use lowwater_partition::Watchers;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use crate::access::Principal;
use crate::stop::StopSignal;

/// Keeps a deadline within what a clock can take.
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

/// One request's wait. Call `watch`, then look, then `changed`, so that no change is missed.
pub(crate) struct Wait<'a> {
    stop: &'a StopSignal,
    revocation: Option<&'a StopSignal>,
    deadline: Option<Instant>,
    watcher: Option<Arc<Notify>>,
}

impl<'a> Wait<'a> {
    pub(crate) fn new(stop: &'a StopSignal, user: &'a Principal, longest: Duration) -> Self {
        let deadline = (!longest.is_zero()).then(|| Instant::now() + longest.min(LONGEST_WAIT));
        Self { stop, revocation: user.revocation(), deadline, watcher: None }
    }

    /// Watches these, and no longer what was watched before.
    pub(crate) fn watch<'w>(&mut self, lists: impl IntoIterator<Item = &'w Watchers>) {
        self.watcher = self.deadline.map(|_| Arc::new(Notify::new()));
        self.watch_too(lists);
    }

    pub(crate) fn watch_too<'w>(&self, lists: impl IntoIterator<Item = &'w Watchers>) {
        if let Some(watcher) = &self.watcher {
            lists.into_iter().for_each(|list| list.add(watcher));
        }
    }

    /// True if something watched changed; false if the time ran out or the broker is stopping.
    /// The deletion of the user counts as a change, so every look must check the user again.
    pub(crate) async fn changed(&self) -> bool {
        self.changed_or(None).await
    }

    /// As [`Self::changed`], where reaching `moment` counts as a change.
    pub(crate) async fn changed_or(&self, moment: Option<Instant>) -> bool {
        let (Some(deadline), Some(watcher)) = (self.deadline, &self.watcher) else { return false };
        let until = moment.map_or(deadline, |moment| moment.min(deadline));
        tokio::select! {
            biased;
            () = self.stop.raised() => false,
            () = sleep_until(until) => until < deadline,
            () = watcher.notified() => true,
            Some(()) = OptionFuture::from(self.revocation.map(StopSignal::raised)) => true,
        }
    }
}
