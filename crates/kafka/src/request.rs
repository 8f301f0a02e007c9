//! What every call is made of: how it is started, decoded and refused.

use std::collections::HashSet;
use std::hash::Hash;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use kafka_protocol::protocol::Decodable;

use crate::Context;
use crate::error::{Failure, Fault};
use crate::reply::Reply;

/// What is left of a request once it has started. It gives `None` if no reply is due.
pub(crate) type Answer = BoxFuture<'static, Result<Option<Reply>, Fault>>;

/// Starts a call, given its body.
pub(crate) type Handle = fn(Context, Bytes) -> Answer;

/// Answers a request that this node cannot serve, with the failure wherever its reply has room.
pub(crate) type Refuse = fn(&Context, Bytes, Failure) -> Result<Reply, Fault>;

/// Decodes a body that the guard has passed.
pub(crate) fn decode<R: Decodable>(mut body: Bytes, version: i16) -> Result<R, Fault> {
    R::decode(&mut body, version).map_err(|error| Fault::Malformed(error.to_string()))
}

/// Drops repeats, so that a small request cannot ask for a large reply many times over.
pub(crate) fn distinct<T, K: Eq + Hash>(mut items: Vec<T>, key: impl Fn(&T) -> K) -> Vec<T> {
    let mut seen = HashSet::new();
    items.retain(|item| seen.insert(key(item)));
    items
}
