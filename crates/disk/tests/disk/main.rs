//! Both disks, in one test binary.

mod conformance;
mod simulation;
