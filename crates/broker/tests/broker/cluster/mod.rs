//! Several nodes. Faults of the network are left to `scripts/test-cluster`.

mod backup;
mod changes;
mod failures;
mod features;
mod formats;
mod harness;
mod healing;
mod promises;
mod settings;
mod unlike;
