//! Who a request acts as, and what that user may do.

use std::sync::Arc;

use lowwater_access::{Grant, Resource, Right};
use lowwater_retention::Quoted;

use super::Denial;
use super::accounts::Account;
use crate::stop::StopSignal;
use crate::{AccessError, Error, names};

/// Stands for the name of a group that the user has no grant on.
pub const HIDDEN_GROUP: &str = "(hidden)";

impl Account {
    fn denied(&self, right: Option<Right>, resource: Resource, name: Option<&str>) -> Error {
        if self.revocation.is_raised() {
            return Error::Access(AccessError::Unauthenticated);
        }
        let name = name.map(|name| Quoted(name).to_string());
        Error::Access(AccessError::Forbidden {
            resource,
            denial: Box::new(Denial { user: self.name.clone(), right, name }),
        })
    }

    fn may(&self, right: Option<Right>, resource: Resource, name: &str) -> bool {
        !self.revocation.is_raised()
            && (self.is_admin || self.permissions.allow(right, resource, name))
    }
}

/// The user that a handle acts as.
#[derive(Clone)]
pub struct Principal {
    pub(super) account: Option<Arc<Account>>,
}

impl Principal {
    /// The program that opened the broker, which may do anything.
    pub(crate) const UNRESTRICTED: Self = Self { account: None };

    /// Raised when the user is deleted.
    pub(crate) fn revocation(&self) -> Option<&StopSignal> {
        self.account.as_ref().map(|account| &account.revocation)
    }

    /// Tells the user from an earlier or a later one of its name, on any node.
    pub fn account_id(&self) -> u128 {
        self.account.as_ref().map_or(0, |account| account.key_mask)
    }

    /// Who the user is. `None` if it is unrestricted, or has not signed in.
    pub fn name(&self) -> Option<&str> {
        self.account.as_ref().map(|account| &*account.name).filter(|name| !name.is_empty())
    }

    /// What the user may do.
    pub fn grants(&self) -> Vec<Grant> {
        self.account.as_ref().map_or_else(|| vec![Grant::everything()], |it| it.grants.clone())
    }

    /// Whether the user has been deleted.
    pub fn is_revoked(&self) -> bool {
        self.account.as_ref().is_some_and(|account| account.revocation.is_raised())
    }

    /// Resolves when the user is deleted. Never, if it is unrestricted.
    pub fn revoked(&self) -> impl Future<Output = ()> + Send + use<> {
        let account = self.account.clone();
        async move {
            match account {
                Some(account) => account.revocation.raised().await,
                None => std::future::pending().await,
            }
        }
    }

    /// Refuses unless the user has `right` on the group, and the name is valid.
    pub(crate) fn authorize_group(
        &self,
        right: impl Into<Option<Right>>,
        group: &str,
    ) -> Result<(), Error> {
        self.authorize(right, Resource::Group, group)?;
        names::check_group(group)
    }

    /// Whether the user has `right` on a name. `None` asks for any right, which lets it be seen.
    pub fn may(&self, right: impl Into<Option<Right>>, resource: Resource, name: &str) -> bool {
        self.account.as_ref().is_none_or(|account| account.may(right.into(), resource, name))
    }

    /// As [`Self::may`], with the refusal. For a protocol that must report one where the services'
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

    /// Refuses if the user has been deleted, or has not signed in.
    pub fn check_signed_in(&self) -> Result<(), Error> {
        if self.is_revoked() { Err(Error::Access(AccessError::Unauthenticated)) } else { Ok(()) }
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

    /// A group's name, as this user may be told it.
    pub(crate) fn shown_group(&self, group: Arc<str>) -> Arc<str> {
        if self.may(None, Resource::Group, &group) { group } else { HIDDEN_GROUP.into() }
    }

    /// Keeps users' equal idempotency keys apart.
    pub(crate) fn own_key(&self, id: u128) -> u128 {
        id ^ self.account_id()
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
