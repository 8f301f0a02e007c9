//! Bases that are lent to remote clients, which may vanish without giving them back.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use lowwater_retention::Quoted;
use lowwater_store::Base;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::Backups;
use crate::{BaseError, Error};

/// Each may keep as much disk as the broker had when it was taken.
const MAX_LOANS: usize = 4;
const LAPSE_AFTER: Duration = Duration::from_secs(10 * 60);

struct Loan {
    base: Arc<Base>,
    lapses_at: Instant,
}

type ById = Mutex<BTreeMap<String, Loan>>;

#[derive(Default)]
pub(crate) struct Loans {
    by_id: Arc<ById>,
    /// Held from counting the loans until the new one is among them.
    turn: tokio::sync::Mutex<()>,
}

impl Loans {
    pub(crate) fn end_all(&self) {
        self.by_id.lock().clear();
    }
}

async fn lapse_when_unused(loans: Weak<ById>, id: String) {
    while let Some(lapses_at) = loans.upgrade().and_then(|loans| {
        let mut loans = loans.lock();
        let lapses_at = loans.get(&id)?.lapses_at;
        if lapses_at <= Instant::now() {
            loans.remove(&id);
            tracing::warn!(id, "a backup's base went unused, and was let go");
        }
        Some(lapses_at)
    }) {
        sleep_until(lapses_at).await;
    }
}

fn not_found(id: &str) -> Error {
    Error::Base(BaseError::NotFound(format!(
        "there is no base {}: it was deleted, went unused for {} minutes, or the broker has \
         restarted; take a new one",
        Quoted(id),
        LAPSE_AFTER.as_secs() / 60
    )))
}

impl Backups {
    /// Pins a base, and keeps it under a new id until it is returned or goes unused for ten minutes.
    pub async fn lend_base(&self) -> Result<(String, Arc<Base>), Error> {
        self.user.authorize_admin()?;
        let Loans { by_id, turn } = &self.loans;
        let _turn = turn.lock().await;
        if by_id.lock().len() >= MAX_LOANS {
            return Err(Error::Base(BaseError::TooMany { limit: MAX_LOANS }));
        }
        let base = Arc::new(self.pin_base().await?);
        let id = format!("{:032x}", self.store.random_id());
        let loan = Loan { base: base.clone(), lapses_at: Instant::now() + LAPSE_AFTER };
        by_id.lock().insert(id.clone(), loan);
        tokio::spawn(lapse_when_unused(Arc::downgrade(by_id), id.clone()));
        Ok((id, base))
    }

    /// Finds a base that was lent. This counts as a use.
    pub fn lent_base(&self, id: &str) -> Result<Arc<Base>, Error> {
        self.user.authorize_admin()?;
        let mut loans = self.loans.by_id.lock();
        let loan = loans.get_mut(id).ok_or_else(|| not_found(id))?;
        loan.lapses_at = Instant::now() + LAPSE_AFTER;
        Ok(loan.base.clone())
    }

    /// Lets go of a base that was lent.
    pub fn return_base(&self, id: &str) -> Result<(), Error> {
        self.user.authorize_admin()?;
        self.loans.by_id.lock().remove(id).map(drop).ok_or_else(|| not_found(id))
    }
}
