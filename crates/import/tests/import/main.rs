//! Imports on a simulated disk, each read back by the real broker.

mod faults;
mod kafka;
mod keeps;
mod others;
#[expect(dead_code, unused_imports, reason = "the broker's own tests use the rest")]
#[path = "../../../broker/tests/broker/sim.rs"]
mod sim;
