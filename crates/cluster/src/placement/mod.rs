//! Which nodes there are, and which of them are to keep each shard.
//!
//! It says only what should be. Leaders and replicas work towards it from whatever they find, so a
//! change that a crash interrupts goes on afterwards.

mod balance;
mod plan;
#[cfg(test)]
mod tests;

pub(crate) use plan::Placement;
pub use plan::REPLICAS;
