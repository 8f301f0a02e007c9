//! Requests that carry a key: one try at a time, and the first that succeeds is remembered.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::hash_map::{Entry, HashMap};
use lowwater_state::{Landing, RequestKey};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::Transactions;
use crate::{Error, TransactionError};

/// How long a request waits for its predecessor to arrive, and then to be done.
const ARRIVAL_GRACE: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// The keys of the requests under way.
#[derive(Default)]
pub(crate) struct Claims {
    /// For each, whether another try waits for it.
    awaited: Mutex<HashMap<u128, bool>>,
    released: Notify,
    claimed: Notify,
}

/// The right to carry out a request. Another try with its key waits until this is dropped.
pub(super) struct Claim {
    claims: Arc<Claims>,
    pub(super) key: RequestKey,
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.claims.awaited.lock().remove(&self.key.id) == Some(true) {
            self.claims.released.notify_waiters();
        }
    }
}

pub(super) enum Attempt {
    First(Claim),
    /// It has been done, and its records went here.
    Repeat(Vec<Landing>),
}

impl Transactions {
    /// Returns once the request with this key has succeeded, and refuses if it has not and will not.
    ///
    /// So a client can send its next request before the last is answered, and keep their order.
    pub async fn await_request(&self, id: u128) -> Result<(), Error> {
        let (claims, began) = (&self.claims, Instant::now());
        let id = self.user.own_key(id);
        loop {
            let (released, claimed) = (claims.released.notified(), claims.claimed.notified());
            let is_under_way = claims.awaited.lock().get_mut(&id).map(|it| *it = true).is_some();
            if is_under_way {
                let waited = timeout_at(began + LONGEST_WAIT, released).await;
                waited.map_err(|_| Error::Transaction(TransactionError::PredecessorMissing))?;
            } else if self.store.known_keys().contains(id) {
                return Ok(());
            } else if timeout_at(began + ARRIVAL_GRACE, claimed).await.is_err() {
                return Err(Error::Transaction(TransactionError::PredecessorMissing));
            }
        }
    }

    pub(super) async fn attempt(&self, key: RequestKey) -> Result<Attempt, Error> {
        let claims = &self.claims;
        loop {
            let released = claims.released.notified();
            match claims.awaited.lock().entry(key.id) {
                Entry::Vacant(free) => {
                    free.insert(false);
                    break;
                }
                Entry::Occupied(mut taken) => *taken.get_mut() = true,
            }
            released.await;
        }
        claims.claimed.notify_waiters();
        let claim = Claim { claims: claims.clone(), key };
        // The usual case, a new key, must not wait for the committer to let go of the shards.
        let (known, limit) = (self.store.known_keys(), self.settings.max_request_keys);
        if !known.contains(key.id) && known.count() < limit {
            return Ok(Attempt::First(claim));
        }
        let (shards, now) = (self.store.shards(), self.store.now());
        let idempotency_records =
            Vec::from_iter(shards.iter().filter_map(|(_, shard)| shard.idempotency_record(key.id)));
        // After its epoch, a coordinator may see a request that is finished in only some shards.
        self.proposer.check_unopposed(&shards)?;
        if idempotency_records.iter().any(|idempotency_record| idempotency_record.key != key) {
            return Err(Error::Transaction(TransactionError::KeyReused));
        }
        if !idempotency_records.is_empty() {
            return Ok(Attempt::Repeat(
                idempotency_records
                    .into_iter()
                    .flat_map(|idempotency_record| idempotency_record.landings)
                    .collect(),
            ));
        }
        // Forgetting a key early would break its promise, so new ones are refused instead.
        if shards.iter().map(|(_, shard)| shard.idempotency_record_count(now)).sum::<usize>()
            >= limit
        {
            return Err(Error::Transaction(TransactionError::TooManyKeys { limit }));
        }
        Ok(Attempt::First(claim))
    }
}
