//! The HTTP interface as its users meet it: a real listener, and a broker on a temporary directory.

mod access;
mod bases;
mod conditions;
mod connections;
mod consume;
mod cors;
mod exactly_once;
mod follow;
mod groups;
mod guard;
mod memory;
mod openapi;
mod produce;
mod proxies;
mod retention;
mod segments;
mod server;
mod topics;
mod workers;
