//! Clusters of real processes on loopback.

mod changes;
mod http;
mod nodes;
mod operating;
