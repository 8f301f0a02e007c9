//! What the embedding program chooses.

use std::time::Duration;

use lowwater_net::{Seats, Tls};

/// How the interface is served.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Other machines connect, so also answer to any IP address and any name with no dot.
    pub is_public: bool,
    /// Names to answer to, besides `localhost` and loopback addresses.
    pub extra_hosts: Vec<String>,
    /// Origins whose pages may call the broker, such as `https://app.example`.
    pub cors_origins: Vec<String>,
    /// The limit on connections. Give each protocol a clone, and they share it.
    pub seats: Seats,
    /// With a certificate, every connection must use TLS.
    pub tls: Option<Tls>,
    pub limits: Limits,
}

/// Bounds on the memory and the time that clients can take.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The largest body, both as sent and after decoding.
    pub request_bytes: usize,
    /// How long a body waits for its share of the broker's memory budget.
    pub budget_wait: Duration,
    /// How long a connection may take to send the next request's headers.
    pub header_timeout: Duration,
    /// How long a client may send none of a body, or take none of a reply.
    pub stall_timeout: Duration,
    /// How long a whole body may take to arrive.
    pub body_timeout: Duration,
    /// How long an event stream stays silent before it sends a comment.
    pub keep_alive_interval: Duration,
    /// How long requests under way have to finish at shutdown.
    pub shutdown_grace: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_bytes: 64 << 20,
            budget_wait: Duration::from_secs(10),
            header_timeout: Duration::from_secs(60),
            stall_timeout: Duration::from_secs(60),
            body_timeout: Duration::from_secs(600),
            keep_alive_interval: Duration::from_secs(15),
            shutdown_grace: Duration::from_secs(5),
        }
    }
}
