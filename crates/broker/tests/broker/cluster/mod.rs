//! Several nodes. Faults of the network are left to `scripts/test-cluster`.

mod failures;
mod features;
mod harness;
