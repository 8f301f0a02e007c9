//! The journal's promises, told as stories and checked by seeded crashes.

mod crashes;
mod damage;
mod faults;
mod files;
mod real_files;
mod shards;
mod snapshots;
mod support;
