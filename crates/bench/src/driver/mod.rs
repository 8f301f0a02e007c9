//! The protocols that a load can be sent in. A driver knows its wire format, and nothing of timing.

mod http;
mod kafka;
mod kafka_admin;
mod nats;
mod redis;
mod wire;

use lowwater_command::Result;
use serde::Serialize;

use super::workload::Request;
pub use http::Http;
pub use kafka::Kafka;
pub use kafka_admin::KafkaAdmin;
pub use nats::Nats;
pub use redis::Redis;

/// What a reader asks for at a time.
const PAGE_BYTES: u64 = 1 << 20;
/// How long a reader that follows waits for a record, in milliseconds.
const FOLLOW_MS: u32 = 500;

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
    type Reader: Reader;

    async fn writer(&self) -> Result<Self::Writer>;

    /// A reader at the start of a partition. One that `follows` waits at the end for more.
    async fn reader(&self, partition: u32, follows: bool) -> Result<Self::Reader>;
}

/// One connection, with one request in flight.
pub trait Writer: 'static {
    /// Encodes the next request.
    fn prepare(&mut self, request: Request<'_>);

    /// Sends what was prepared, and returns when it has been acknowledged.
    async fn send(&mut self) -> Result<()>;
}

/// One connection to one partition, with one request in flight.
pub trait Reader: 'static {
    /// Gives `take` each value of the next page. It gives none only at the end of the log.
    async fn read(&mut self, take: impl FnMut(&[u8])) -> Result<()>;
}

/// How many records of this size fill a page, for protocols that count only records.
fn page_records(record_bytes: u64) -> u64 {
    (PAGE_BYTES / record_bytes).max(1)
}

/// Appends each of `parts`.
fn put<const N: usize>(out: &mut Vec<u8>, parts: [&[u8]; N]) {
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

fn put_number(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}
