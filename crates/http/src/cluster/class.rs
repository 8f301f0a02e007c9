//! What a route needs of a cluster. No operation can be made without saying.

use axum::extract::Request;
use axum::http::Uri;
use axum::http::header::{IF_MATCH, IF_NONE_MATCH};
use lowwater_access::Resource;
use lowwater_broker::{Broker, Error, Scope, TopicError, Venue};
use percent_encoding::percent_decode_str;

use crate::request::{IdempotencyKey, has_parameter};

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
    /// The one that the path names.
    Partition,
    /// The partition of the key that ends the path.
    Key,
    /// Only with `If-Match` or `If-None-Match`.
    KeyIfConditional,
    /// Only if this node has not heard of it.
    TopicIfUnknown,
    Group,
    Everything,
}

/// Whether a request only appends, with no key and no condition.
fn is_plain_produce(request: &Request) -> bool {
    !IdempotencyKey::is_in(request) && !has_parameter(request.uri(), "expected_offset")
}

impl Class {
    /// The class of one request to a route of this class.
    pub(super) fn of(self, request: &Request) -> Self {
        match self {
            Self::Produce if !is_plain_produce(request) => Self::Coordinated(Sees::Nothing),
            class => class,
        }
    }

    /// Whether the route is that of one key of a table.
    pub fn is_about_a_key(self) -> bool {
        matches!(self, Self::Read(Sees::Key) | Self::Coordinated(Sees::KeyIfConditional))
    }

    /// Which nodes can serve it. One that another node has forwarded gets no further stand-in.
    pub(super) fn venue(self, was_forwarded: bool) -> Venue {
        match self {
            Self::Coordinated(_) | Self::Change(_) => Venue::Coordinator,
            Self::Produce | Self::Read(_) if !was_forwarded => Venue::AnyNode,
            _ => Venue::ThisNode,
        }
    }

    pub(super) fn sees(self, request: &Request) -> Sees {
        let has = |name| request.headers().contains_key(name);
        match self {
            Self::Local | Self::Change(_) => Sees::Nothing,
            Self::Produce => Sees::TopicIfUnknown,
            Self::Coordinated(Sees::KeyIfConditional) if !has(IF_MATCH) && !has(IF_NONE_MATCH) => {
                Sees::Nothing
            }
            Self::Read(sees) | Self::Coordinated(sees) => sees,
        }
    }
}

impl Sees {
    /// What to catch up on. A user with no grant on `name` will be refused, and so costs no round.
    pub(super) fn scope<'a>(self, user: &Broker, path: &'a Named) -> Option<Scope<'a>> {
        let Named { name, partition, key } = path;
        let of_topic = |scope| user.user().may(None, Resource::Topic, name).then_some(scope);
        match self {
            Self::Nothing => None,
            Self::Catalog => Some(Scope::Catalog),
            Self::Topic => of_topic(Scope::Topic(name)),
            Self::Partition => {
                of_topic(partition.map_or(Scope::Catalog, |it| Scope::Partition(name, it)))
            }
            Self::Key | Self::KeyIfConditional => of_topic(Scope::Key(name, key)),
            Self::TopicIfUnknown => {
                matches!(user.topics().get(name), Err(Error::Topic(TopicError::NotFound { .. })))
                    .then_some(Scope::Topic(name))
            }
            Self::Group => {
                user.user().may(None, Resource::Group, name).then_some(Scope::Group(name))
            }
            Self::Everything => Some(Scope::Everything),
        }
    }
}

/// What a path names. What is bad in it is for the handler to refuse.
pub struct Named {
    /// That in `/v1/topics/NAME` or `/v1/groups/NAME`.
    pub name: String,
    partition: Option<u32>,
    pub key: Vec<u8>,
}

impl Named {
    pub fn by(uri: &Uri) -> Self {
        let mut parts = uri.path().splitn(6, '/').skip(3);
        let (name, rest) = (parts.next().unwrap_or_default(), parts.nth(1).unwrap_or_default());
        let text = |part| percent_decode_str(part).decode_utf8_lossy();
        Self {
            name: text(name).into_owned(),
            partition: rest.split('/').next().and_then(|number| text(number).parse().ok()),
            key: percent_decode_str(rest).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_names_its_partition_or_its_key() {
        let named = |path| Named::by(&Uri::from_static(path));
        assert_eq!(named("/v1/topics/t/partitions/12/records?offset=3").partition, Some(12));
        let Named { name, key, .. } = named("/v1/topics/t/keys/a/b%2F%FF");
        assert_eq!((&*name, &*key), ("t", &b"a/b/\xff"[..]));
    }
}
