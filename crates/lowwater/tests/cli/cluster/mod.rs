//! Clusters of real processes on loopback.

mod http;
mod nodes;
mod operating;
