//! A partition as snapshots store it, apart from the types that run.
//!
//! Fields are stored by name, so these names are the format. A version that has been released never
//! changes: it is converted to the next, once, where it is read.

pub mod v1;
pub mod v2;
