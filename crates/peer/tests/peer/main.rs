//! Nodes and links on loopback. Each test runs all its tasks on its own thread.

mod calls;
mod frames;
mod handshake;
mod liveness;
mod node;
mod tls;
mod wire;
