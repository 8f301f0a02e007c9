//! The broker's promises, tested on a simulated disk and clock.

mod access;
mod backup;
mod batches;
mod cluster;
mod compaction;
mod damage;
mod durability;
mod faults;
mod fixture;
mod groups;
mod limits;
mod membership;
mod model;
mod pause;
mod polling;
mod power_cut;
mod reading;
mod requests;
mod retention;
mod sim;
mod spelling;
mod tables;
mod topics;
mod transactions;
