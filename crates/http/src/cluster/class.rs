//! What a route needs of a cluster. No operation can be made without saying.

use axum::extract::Request;
use axum::http::Uri;
use axum::http::header::{IF_MATCH, IF_NONE_MATCH};
use lowwater_broker::{Broker, Error, Resource, Scope};
use percent_encoding::percent_decode_str;

use crate::routes::is_plain_produce;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// About this node, and so answered even when it is cut off.
    Local,
    /// Served here, unless it has a key or a condition: then it is coordinated.
    Produce,
    /// Served here, once this node knows all that it sees.
    Read(Sees),
    /// Served by the coordinator, once that knows all that it sees.
    Coordinated(Sees),
    /// Coordinated. A node that forwards it learns what it changed before it answers, so that the
    /// client's next plain produce meets the change.
    Change(Sees),
}

/// The state of which a request must not get a stale view. A name is the first in the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sees {
    Nothing,
    /// Users, and the names and settings of topics.
    Catalog,
    Topic,
    /// Only with `If-Match` or `If-None-Match`.
    TopicIfConditional,
    /// Only if this node has not heard of it.
    TopicIfUnknown,
    Group,
    Everything,
}

impl Class {
    /// The class of one request to a route of this class.
    pub(super) fn of(self, request: &Request) -> Self {
        match self {
            Self::Produce if !is_plain_produce(request) => Self::Coordinated(Sees::Nothing),
            class => class,
        }
    }

    pub(super) fn sees(self, request: &Request) -> Sees {
        let has = |name| request.headers().contains_key(name);
        match self {
            Self::Local | Self::Change(_) => Sees::Nothing,
            Self::Produce => Sees::TopicIfUnknown,
            Self::Coordinated(Sees::TopicIfConditional)
                if !has(IF_MATCH) && !has(IF_NONE_MATCH) =>
            {
                Sees::Nothing
            }
            Self::Read(sees) | Self::Coordinated(sees) => sees,
        }
    }
}

impl Sees {
    /// What to catch up on. A user with no grant on `name` will be refused, and so costs no round.
    pub(super) fn scope<'a>(self, user: &Broker, name: &'a str) -> Option<Scope<'a>> {
        match self {
            Self::Nothing => None,
            Self::Catalog => Some(Scope::Catalog),
            Self::Topic | Self::TopicIfConditional => {
                user.may(None, Resource::Topic, name).then_some(Scope::Topic(name))
            }
            Self::TopicIfUnknown => matches!(user.topic(name), Err(Error::TopicNotFound { .. }))
                .then_some(Scope::Topic(name)),
            Self::Group => user.may(None, Resource::Group, name).then_some(Scope::Group(name)),
            Self::Everything => Some(Scope::Everything),
        }
    }
}

/// The name in `/v1/topics/NAME` or `/v1/groups/NAME`. A bad one is for the handler to refuse.
pub(super) fn name_in(uri: &Uri) -> String {
    let segment = uri.path().split('/').nth(3).unwrap_or_default();
    percent_decode_str(segment).decode_utf8_lossy().into_owned()
}
