//! Tests of the real binary, each with a broker of its own on a free loopback port.

mod backup;
mod bench;
mod cluster;
mod consume;
mod copy;
mod crash;
mod defaults;
mod docs;
mod files;
mod full_disk;
mod groups;
mod harness;
mod import;
mod limits;
mod metrics;
mod produce;
mod proxy;
mod released;
mod retention;
mod serve;
mod tls;
mod topics;
mod transactions;
mod users;
mod volume;
mod workers;
