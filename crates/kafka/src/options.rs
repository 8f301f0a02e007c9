//! What the embedding program chooses.

use std::time::Duration;

use lowwater_net::{Seats, Tls};

/// How the interface is served.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Names one node to clients. Some refuse to go on if it changes. A cluster has its own.
    pub cluster_id: String,
    /// The host that clients are told to use. By default, the address that each connected to.
    pub advertised_host: Option<String>,
    /// The port that clients are told to use. By default, the one that each connected to.
    pub advertised_port: Option<u16>,
    /// The data directory, as admin tools are told of it.
    pub log_dir: String,
    /// The limit on connections. Give each protocol a clone, and they share it.
    pub seats: Seats,
    /// With a certificate, every connection must use TLS.
    pub tls: Option<Tls>,
    pub limits: Limits,
}

/// Bounds on the memory and the time that clients can take.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The largest request.
    pub request_bytes: usize,
    /// How long a request waits for its share of the broker's memory budget.
    pub budget_wait: Duration,
    /// How long a connection has to sign in, if the broker asks for that.
    pub sign_in_timeout: Duration,
    /// How long a connection may go with no request under way.
    pub idle_timeout: Duration,
    /// How long a client may send no more of a request, or take none of a reply.
    pub stall_timeout: Duration,
    /// How long a whole request may take to arrive.
    pub request_timeout: Duration,
    /// How long requests under way have to finish at shutdown.
    pub shutdown_grace: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_bytes: 100 << 20,
            budget_wait: Duration::from_secs(30),
            sign_in_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(600),
            stall_timeout: Duration::from_secs(60),
            request_timeout: Duration::from_secs(600),
            shutdown_grace: Duration::from_secs(5),
        }
    }
}
