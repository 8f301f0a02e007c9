//! The Kafka interface over real sockets, with requests from the library's encoder.

mod admin;
mod connections;
mod data;
mod keyless;
mod server;
mod syncs;
mod transactions;
