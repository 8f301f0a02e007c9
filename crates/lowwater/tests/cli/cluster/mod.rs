//! Clusters of real processes on loopback.

mod changes;
mod http;
pub mod nodes;
mod operating;
