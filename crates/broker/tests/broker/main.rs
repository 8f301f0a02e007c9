//! The broker's promises, tested on a simulated disk and clock.

mod durability;
mod faults;
mod groups;
mod power_cut;
mod reading;
mod sim;
mod topics;
