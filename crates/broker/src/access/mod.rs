//! Who a handle acts as, and what that user may do.
//!
//! - Every public method of [`Broker`] checks its handle's user before it looks anything up, so a
//!   refusal does not say whether a name exists.
//! - A [`Topic`] is no proof of a right: whatever takes one checks again.
//! - Work that serves everyone, or that outlives its request, runs on `Broker::unrestricted`.

mod accounts;
mod sign_in;
mod users;

use std::fmt;
use std::sync::Arc;

use lowwater_access::{ADMIN, Resource, Right};
use lowwater_retention::Quoted;
use lowwater_state::{RequestKey, Transactor};

pub(crate) use accounts::{Account, Accounts, AdminSecret};
pub use sign_in::ScramChallenge;
pub use users::User;

use crate::{Broker, Error, Topic};

/// Stands for the name of a group that the user has no grant on.
pub const HIDDEN_GROUP: &str = "(hidden)";

/// What a user lacks.
#[derive(Clone, Debug)]
pub struct Denial {
    user: Arc<str>,
    /// `None` if any right would do.
    right: Option<Right>,
    /// `None` if the request did not give the name, which then must not be told.
    name: Option<String>,
}

impl Denial {
    pub(crate) fn describe(&self, resource: Resource) -> impl fmt::Display {
        let Self { user, right, name } = self;
        if resource == Resource::Cluster {
            return format!("only the user \"admin\" may do this, not {user:?}; use its token");
        }
        let grant = right.map_or("grant".into(), |right| format!("{} grant", right.name()));
        let target = match name {
            Some(name) => format!("{resource} {name}"),
            None => format!("a {resource} that this group reads"),
        };
        format!("user {user:?} has no {grant} on {target}; ask the admin for a token that has one")
    }
}

impl Account {
    fn denied(&self, right: Option<Right>, resource: Resource, name: Option<&str>) -> Error {
        if self.revocation.is_raised() {
            return Error::Unauthenticated;
        }
        let name = name.map(|name| Quoted(name).to_string());
        Error::Forbidden {
            resource,
            denial: Box::new(Denial { user: self.name.clone(), right, name }),
        }
    }

    fn may(&self, right: Option<Right>, resource: Resource, name: &str) -> bool {
        !self.revocation.is_raised()
            && (self.is_admin || self.permissions.allow(right, resource, name))
    }
}

impl Broker {
    pub(crate) fn unrestricted(&self) -> Self {
        let (inner, office) = (self.inner.clone(), self.office.clone());
        Self { inner, account: None, office, close_on_drop: None }
    }

    fn with_account(&self, account: Option<Arc<Account>>) -> Self {
        Self { account, close_on_drop: self.close_on_drop.clone(), ..self.unrestricted() }
    }

    /// Whether the user has `right` on a name. `None` asks for any right, which lets it be seen.
    pub fn may(&self, right: impl Into<Option<Right>>, resource: Resource, name: &str) -> bool {
        self.account.as_ref().is_none_or(|account| account.may(right.into(), resource, name))
    }

    /// As [`Self::may`], with the refusal. For a protocol that must report one where the broker's
    /// own methods only leave something out.
    pub fn authorize(
        &self,
        right: impl Into<Option<Right>>,
        resource: Resource,
        name: &str,
    ) -> Result<(), Error> {
        let (Some(account), right) = (&self.account, right.into()) else { return Ok(()) };
        if account.may(right, resource, name) {
            Ok(())
        } else {
            Err(account.denied(right, resource, Some(name)))
        }
    }

    /// Refuses if this handle's user has been deleted, or has not signed in.
    pub fn check_signed_in(&self) -> Result<(), Error> {
        if self.is_revoked() { Err(Error::Unauthenticated) } else { Ok(()) }
    }

    /// Refuses anyone but the admin.
    pub fn authorize_admin(&self) -> Result<(), Error> {
        self.authorize(Right::Admin, Resource::Cluster, "")
    }

    /// Whether the user may write to any topic at all.
    pub fn may_produce(&self) -> bool {
        self.account.as_ref().is_none_or(|account| {
            !account.revocation.is_raised()
                && (account.is_admin
                    || account.permissions.allow_somewhere(Right::Write, Resource::Topic))
        })
    }

    /// Finds a topic that the user has `right` on.
    pub fn topic_for(&self, right: Right, name: &str) -> Result<Arc<Topic>, Error> {
        self.authorize(right, Resource::Topic, name)?;
        self.find_topic(name)
    }

    /// Refuses unless the user may read these topics, which only a group's state has named.
    pub(crate) fn authorize_unnamed(
        &self,
        mut topics: impl Iterator<Item = Arc<str>>,
    ) -> Result<(), Error> {
        match &self.account {
            Some(account) if !topics.all(|it| self.may(Right::Read, Resource::Topic, &it)) => {
                Err(account.denied(Some(Right::Read), Resource::Topic, None))
            }
            _ => Ok(()),
        }
    }

    /// Takes out the items on topics that the user lacks `right` on, and gives their places.
    pub(crate) fn take_refused<T>(
        &self,
        right: Right,
        items: &mut Vec<T>,
        topic_of: impl Fn(&T) -> &str,
    ) -> Refused {
        let (mut refused, mut places) = (Vec::new(), 0..);
        if self.account.is_some() {
            items.retain(|item| {
                let error = self.authorize(right, Resource::Topic, topic_of(item)).err();
                let is_allowed = error.is_none();
                refused.extend(places.next().zip(error));
                is_allowed
            });
        }
        Refused(refused)
    }

    /// A transactional id is for those with a grant on it. Without one, a user who may write to
    /// some topic may take an id that no other user owns, and go on using it.
    pub(crate) fn authorize_transactor(
        &self,
        name: &str,
        holder: Option<&Transactor>,
    ) -> Result<(), Error> {
        let is_own = self.account.as_ref().is_some_and(|account| {
            !account.revocation.is_raised()
                && account.permissions.allow_somewhere(Right::Write, Resource::Topic)
                && self.owner_of(holder).is_none_or(|owner| *owner == account.name)
        });
        if is_own { Ok(()) } else { self.authorize(Right::Write, Resource::TransactionalId, name) }
    }

    /// A user who has been deleted owns nothing.
    fn owner_of<'a>(&self, holder: Option<&'a Transactor>) -> Option<&'a Arc<str>> {
        holder?
            .owner
            .as_ref()
            .filter(|name| &***name == ADMIN || self.inner.accounts.named(name).is_some())
    }

    /// Whose a transactional id is once this user has taken a new epoch of it.
    ///
    /// That is also how a tool fences a producer, which must not lock the producer out. So the admin,
    /// and a user who cannot produce, come to own an id only by opening a transaction.
    pub(crate) fn owner_after_init(&self, old: Option<&Transactor>) -> Option<Arc<str>> {
        let user = self.user_name();
        match user == Some(ADMIN) || !self.may_produce() {
            true => self.owner_of(old).filter(|owner| Some(&***owner) != user).cloned(),
            false => user.map(Arc::from),
        }
    }

    /// A group's name, as this user may be told it.
    pub(crate) fn shown_group(&self, group: Arc<str>) -> Arc<str> {
        if self.may(None, Resource::Group, &group) { group } else { HIDDEN_GROUP.into() }
    }

    /// Keeps users' equal idempotency keys apart.
    pub(crate) fn own_key(&self, key: RequestKey) -> RequestKey {
        RequestKey {
            id: key.id ^ self.account.as_ref().map_or(0, |account| account.key_mask),
            ..key
        }
    }
}

/// The items of a request that were refused, by their places in it.
pub(crate) struct Refused(Vec<(usize, Error)>);

impl Refused {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The results of all items, given those of the others.
    pub(crate) fn among<T>(self, others: Vec<Result<T, Error>>) -> Vec<Result<T, Error>> {
        if self.is_empty() {
            return others;
        }
        let (mut all, mut others) = (Vec::new(), others.into_iter());
        for (place, error) in self.0 {
            all.extend(others.by_ref().take(place - all.len()));
            all.push(Err(error));
        }
        all.extend(others);
        all
    }
}
