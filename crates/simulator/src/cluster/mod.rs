//! Runs whole nodes on simulated disks, clocks and connections, all on one thread.
//!
//! A seed is a cluster's life. In each *storm* the clients work while the `nemesis` strikes. In the
//! `calm` that follows, the cluster must become whole by itself, answer within a bound, and have kept
//! every promise. The `trace` checks all the while that replicas agree.

mod calm;
#[cfg(test)]
mod cases;
mod costs;
mod counter;
mod harm;
mod history;
mod lobby;
mod machine;
mod nemesis;
mod network;
mod operator;
mod trace;
mod visits;
mod world;

use std::time::Duration;

pub use costs::{Cost, Costs, count as count_costs};
pub use history::{Report, run};
pub use nemesis::Fault;

/// Machines take turns of this length, so a message takes at least as long.
const TICK: Duration = Duration::from_millis(2);
