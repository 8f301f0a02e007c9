//! What the targets in `fuzz/` need of this crate's insides.

use bytes::Bytes;
use kafka_protocol::messages::ApiKey;

pub use crate::groups::old_commit;
use crate::{calls, guard};

/// Every version of every call that is served.
pub fn served() -> impl Iterator<Item = (ApiKey, i16)> {
    calls::CALLS.iter().flat_map(|call| call.versions.clone().map(|version| (call.key, version)))
}

/// The body in what follows a request's correlation id, if the guard passes it.
pub fn guard(key: ApiKey, version: i16, bytes: &Bytes) -> Option<Bytes> {
    guard::check(key, version, bytes).ok().map(|checked| checked.body)
}
