//! Chosen faults, each with what must come of it.

mod disks;
mod members;
mod scene;
mod service;
