//! The Kafka interface over real sockets, with requests from the library's encoder.

mod access;
mod admin;
mod cluster;
mod connections;
mod data;
mod holds;
mod keyless;
mod memory;
mod server;
mod sign_in;
mod syncs;
mod tools;
mod transactions;
