//! Runs the real broker on a simulated disk and clock, with everything happening at once.
//!
//! A seed is one data directory's history: a series of lives, each of which starts the broker,
//! checks all that clients were ever promised, runs them side by side under faults, and ends in a
//! power cut, a kill or a shutdown. It all runs on one thread, so a seed replays a run exactly.
//!
//! [`cluster`] does the like with several nodes.
//!
//! This crate is internal to lowwater, and any release may change it.

mod audience;
mod clients;
mod clock;
pub mod cluster;
mod damage;
mod faults;
mod history;
mod member;
mod node;
mod pool;
mod promise;
mod rolls;
mod verdict;

pub use audience::Audience;
pub use faults::Site;
pub use history::{Report, run, run_groups};
pub use member::{OUTSIDER, caller, consumer};
pub use node::{DATA, Node, simulate};
pub use verdict::{Broken, Stop};
