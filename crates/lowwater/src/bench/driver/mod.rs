//! The protocols that a load can be sent in. A driver knows its wire format, and nothing of timing.

mod http;
mod kafka;

use std::io;

use serde::Serialize;
use tokio::net::TcpStream;

use super::workload::Request;
use crate::error::Result;
pub use http::Http;
pub use kafka::Kafka;

const MAX_REPLY_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Http,
    Kafka,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "HTTP",
            Self::Kafka => "Kafka",
        }
    }
}

/// The way to one topic of one broker.
pub trait Driver {
    type Writer: Writer;

    async fn connect(&self) -> Result<Self::Writer>;
}

/// One connection, with one request in flight.
pub trait Writer: 'static {
    /// Encodes the next request. This is no part of its latency.
    fn prepare(&mut self, request: Request<'_>);

    /// Sends what was prepared, and returns when it has been acknowledged.
    async fn send(&mut self) -> Result<()>;
}

async fn dial(address: &str) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}
