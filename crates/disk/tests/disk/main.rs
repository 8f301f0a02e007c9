//! Both disks, in one test binary.

mod conformance;
mod locks;
mod simulation;
