//! Who may use a transactional id, and whose it is.

use std::sync::Arc;

use lowwater_access::{ADMIN, Resource, Right};
use lowwater_state::Transactor;

use super::{Accounts, Principal};
use crate::Error;

impl Accounts {
    /// A transactional id is for those with a grant on it. Without one, a user who may write to
    /// some topic may take an id that no other user owns, and go on using it.
    pub(crate) fn authorize_transactor(
        &self,
        user: &Principal,
        name: &str,
        transactor: Option<&Transactor>,
    ) -> Result<(), Error> {
        let is_own = user.account.as_ref().is_some_and(|account| {
            !account.revocation.is_raised()
                && account.permissions.allow_somewhere(Right::Write, Resource::Topic)
                && self.owner_of(transactor).is_none_or(|owner| *owner == account.name)
        });
        if is_own { Ok(()) } else { user.authorize(Right::Write, Resource::TransactionalId, name) }
    }

    /// A user who has been deleted owns nothing.
    fn owner_of<'a>(&self, transactor: Option<&'a Transactor>) -> Option<&'a Arc<str>> {
        transactor?.owner.as_ref().filter(|name| &***name == ADMIN || self.named(name).is_some())
    }

    /// Whose a transactional id is once a user has taken a new epoch of it.
    ///
    /// That is also how a tool fences a producer, which must not lock the producer out. So the admin,
    /// and a user who cannot produce, come to own an id only by opening a transaction.
    pub(crate) fn owner_after_init(
        &self,
        user: &Principal,
        old: Option<&Transactor>,
    ) -> Option<Arc<str>> {
        let (may_produce, user) = (user.may_produce(), user.name());
        match user == Some(ADMIN) || !may_produce {
            true => self.owner_of(old).filter(|owner| Some(&***owner) != user).cloned(),
            false => user.map(Arc::from),
        }
    }
}
