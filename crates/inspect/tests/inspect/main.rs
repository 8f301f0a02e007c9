//! The tools, on directories that the real broker wrote to a simulated disk.

mod dump;
mod files;
#[path = "../../../broker/tests/broker/fixture.rs"]
mod fixture;
mod formats;
mod repair;
#[expect(dead_code, unused_imports, reason = "the broker's own tests use the rest")]
#[path = "../../../broker/tests/broker/sim.rs"]
mod sim;
mod unreadable;
