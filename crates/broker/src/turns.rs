//! A lock for each name, which takes memory only while someone holds it or waits for it.

use std::sync::Arc;

use dashmap::DashMap;
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

type Locks = DashMap<Arc<str>, Arc<RwLock<()>>>;

#[derive(Default)]
pub(crate) struct Turns(Arc<Locks>);

/// While this is held, nobody else changes what the name stands for.
#[must_use]
pub(crate) struct Turn {
    // Fields drop in order, so the lock is free by the time that the claim looks at it.
    _shared: Option<OwnedRwLockReadGuard<()>>,
    _alone: Option<OwnedRwLockWriteGuard<()>>,
    _claim: Claim,
}

/// The last claim on a lock removes it.
struct Claim {
    locks: Arc<Locks>,
    name: Arc<str>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.locks.remove_if(&self.name, |_, lock| Arc::strong_count(lock) == 1);
    }
}

impl Turns {
    fn claim(&self, name: &str) -> (Claim, Arc<RwLock<()>>) {
        let claim = Claim { locks: self.0.clone(), name: name.into() };
        let lock = self.0.entry(claim.name.clone()).or_default().clone();
        (claim, lock)
    }

    pub(crate) async fn shared(&self, name: &str) -> Turn {
        let (claim, lock) = self.claim(name);
        Turn { _shared: Some(lock.read_owned().await), _alone: None, _claim: claim }
    }

    pub(crate) async fn alone(&self, name: &str) -> Turn {
        let (claim, lock) = self.claim(name);
        Turn { _alone: Some(lock.write_owned().await), _shared: None, _claim: claim }
    }
}
