//! How often a node looks at things, and how long it waits for others.

use std::time::Duration;

/// The pause between two rounds of any of a node's loops.
pub(crate) const ROUND: Duration = Duration::from_millis(250);
/// How long a request waits for a leader. An election takes about half of it.
pub(crate) const PATIENCE: Duration = Duration::from_secs(4);
/// How long a state must have lasted before a lead or a shard's records are given up for it.
pub(crate) const STEADY_FOR: Duration = Duration::from_secs(3);
