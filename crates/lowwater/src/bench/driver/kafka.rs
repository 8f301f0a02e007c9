//! Just enough of Kafka's protocol to produce: Produce v3 with `acks=all`, and InitProducerId v0.
//!
//! It asks for no metadata, so the address must be that of every partition's leader.

use std::io;

use bytes::{Buf, BufMut, TryGetError};
use lowwater_record::{BatchBuilder, Compression, Timestamp};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Driver, MAX_REPLY_BYTES, Writer, dial};
use crate::bench::workload::Request;
use crate::error::{Error, Result, failure};

/// A request's key and version.
type Api = (i16, i16);
const PRODUCE: Api = (0, 3);
const INIT_PRODUCER_ID: Api = (22, 0);
const CLIENT_ID: &str = "lowwater-bench";
const NULL_STRING: i16 = -1;
const ACKS_ALL: i16 = -1;
const TIMEOUT_MS: i32 = 30_000;
/// The most that a record with no key or header adds to its value.
const RECORD_OVERHEAD_BYTES: usize = 16;
/// A reply's length and correlation id.
const REPLY_HEAD_BYTES: usize = 8;

pub struct Kafka<'a> {
    pub address: &'a str,
    pub topic: &'a str,
    /// Whether each connection gets a producer id, and numbers its batches.
    pub is_idempotent: bool,
}

pub struct Connection {
    stream: TcpStream,
    address: String,
    topic: String,
    producer: Option<Producer>,
    correlation_id: i32,
    /// Holds the request, and then its reply.
    buffer: Vec<u8>,
}

struct Producer {
    id: i64,
    epoch: i16,
    /// By partition.
    next_sequences: Vec<i32>,
}

impl Producer {
    fn number(&mut self, batch: &mut BatchBuilder, partition: usize) {
        if self.next_sequences.len() <= partition {
            self.next_sequences.resize(partition + 1, 0);
        }
        let next = &mut self.next_sequences[partition];
        batch.producer(self.id, self.epoch, *next, false);
        // After the greatest sequence comes 0.
        *next = next.wrapping_add(batch.len() as i32) & i32::MAX;
    }
}

impl Driver for Kafka<'_> {
    type Writer = Connection;

    async fn connect(&self) -> Result<Connection> {
        let Self { address, topic, is_idempotent } = *self;
        let stream = dial(address).await.map_err(|error| {
            failure!("no Kafka listener answers at {address} ({error}); name it with --kafka")
        })?;
        let mut connection = Connection {
            stream,
            address: address.to_owned(),
            topic: topic.to_owned(),
            producer: None,
            correlation_id: 0,
            buffer: Vec::with_capacity(1024),
        };
        if is_idempotent {
            connection.begin(INIT_PRODUCER_ID);
            connection.buffer.put_i16(NULL_STRING); // No transactional id.
            connection.buffer.put_i32(TIMEOUT_MS);
            connection.producer = Some(connection.call(read_producer).await?);
        }
        Ok(connection)
    }
}

impl Writer for Connection {
    fn prepare(&mut self, request: Request<'_>) {
        let partition = request.partition();
        let now = Timestamp(jiff::Timestamp::now().as_millisecond());
        let mut batch = BatchBuilder::with_capacity(request.bytes(RECORD_OVERHEAD_BYTES));
        request.for_each_value(|value| batch.push(now, None, Some(value), &[]));
        if let Some(producer) = &mut self.producer {
            producer.number(&mut batch, partition as usize);
        }
        let batch = batch.finish(Compression::None);

        self.begin(PRODUCE);
        let Self { buffer, topic, .. } = self;
        buffer.put_i16(NULL_STRING); // No transactional id.
        buffer.put_i16(ACKS_ALL);
        buffer.put_i32(TIMEOUT_MS);
        buffer.put_i32(1); // One topic.
        put_string(buffer, topic);
        buffer.put_i32(1); // One partition.
        buffer.put_u32(partition);
        buffer.put_u32(batch.len() as u32);
        buffer.put_slice(&batch);
    }

    async fn send(&mut self) -> Result<()> {
        self.call(read_acknowledgement).await
    }
}

/// A reply's error code, and what else is wanted from it.
type Parsed<T> = Result<(i16, T), TryGetError>;

impl Connection {
    /// Starts a request, with room for its length.
    fn begin(&mut self, (key, version): Api) {
        self.correlation_id = self.correlation_id.wrapping_add(1);
        self.buffer.clear();
        self.buffer.put_u32(0);
        self.buffer.put_i16(key);
        self.buffer.put_i16(version);
        self.buffer.put_i32(self.correlation_id);
        put_string(&mut self.buffer, CLIENT_ID);
    }

    async fn call<T>(&mut self, read: fn(&[u8]) -> Parsed<T>) -> Result<T> {
        let reply = self.exchange().await.and_then(|body| read(body).map_err(io::Error::other));
        match reply {
            Ok((0, value)) => Ok(value),
            Ok((code, _)) => Err(refusal(&self.address, code)),
            Err(error) => Err(failure!(
                "no Kafka reply came from {} ({error}); check that the broker is running, and \
                 that --kafka names its Kafka listener",
                self.address
            )),
        }
    }

    /// Gives the reply's body.
    async fn exchange(&mut self) -> io::Result<&[u8]> {
        let Self { stream, buffer, correlation_id, .. } = self;
        let length = buffer.len() as u32 - 4;
        buffer[..4].copy_from_slice(&length.to_be_bytes());
        stream.write_all(buffer).await?;
        buffer.clear();
        loop {
            if stream.read_buf(buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let Some(mut head) = buffer.get(..REPLY_HEAD_BYTES) else { continue };
            let length = head.get_u32() as usize;
            if length > MAX_REPLY_BYTES || head.get_i32() != *correlation_id {
                return Err(io::Error::other("something else came"));
            }
            if buffer.len() >= 4 + length {
                return Ok(&buffer[REPLY_HEAD_BYTES..]);
            }
        }
    }
}

fn put_string(buffer: &mut Vec<u8>, text: &str) {
    buffer.put_i16(text.len() as i16);
    buffer.put_slice(text.as_bytes());
}

fn read_producer(mut body: &[u8]) -> Parsed<Producer> {
    let _throttle_ms = body.try_get_i32()?;
    let (code, id, epoch) = (body.try_get_i16()?, body.try_get_i64()?, body.try_get_i16()?);
    Ok((code, Producer { id, epoch, next_sequences: Vec::new() }))
}

fn read_acknowledgement(mut body: &[u8]) -> Parsed<()> {
    let (_topics, name_bytes) = (body.try_get_i32()?, body.try_get_u16()?);
    body = body.get(name_bytes.into()..).unwrap_or_default();
    let (_partitions, _partition) = (body.try_get_i32()?, body.try_get_i32()?);
    Ok((body.try_get_i16()?, ()))
}

fn refusal(address: &str, code: i16) -> Error {
    let advice = match code {
        3 => "it lacks the topic, so check that --kafka and --url name the same broker",
        10 => "the batch is over max.message.bytes, so lower --batch or --record-size",
        _ => "look at its log",
    };
    failure!("the broker at {address} answered with Kafka error {code}; {advice}")
}
