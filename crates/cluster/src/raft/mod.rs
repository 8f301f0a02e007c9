//! Consensus, which is openraft's: our storage and transport in its terms.
//!
//! Nothing that is stored or sent is in openraft's own encoding, which may change from release to release.

mod client;
mod log;
mod machine;
pub(crate) mod messages;
mod server;
mod shard;
#[cfg(test)]
mod tests;
mod types;

pub(crate) use server::serve;
pub(crate) use shard::RaftShard;
pub(crate) use types::{Members, Types};
