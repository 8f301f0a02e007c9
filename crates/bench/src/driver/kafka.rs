//! Just enough of Kafka's protocol to produce with `acks=all` and to fetch, in versions that every
//! broker since 1.0 serves. The address must be that of every partition's leader.

use std::io;

use bytes::{Buf, BufMut, TryGetError};
use lowwater_command::{Error, Result, failure};
use lowwater_record::{Batch, BatchBuilder, BatchHeader, Compression, Offset, Timestamp};

use super::wire::{Wire, garbled};
use super::{Driver, FOLLOW_MS, PAGE_BYTES, Reader, Writer};
use crate::workload::Request;

/// A request's key and version.
pub(super) type Api = (i16, i16);
const PRODUCE: Api = (0, 3);
const FETCH: Api = (1, 4);
const INIT_PRODUCER_ID: Api = (22, 0);
const CLIENT_ID: &str = "lowwater-bench";
const NULL_STRING: i16 = -1;
const ACKS_ALL: i16 = -1;
pub(super) const TIMEOUT_MS: i32 = 30_000;
/// The most that a record adds to its value, with a key of the load's.
const RECORD_OVERHEAD_BYTES: usize = 32;
const MAX_DECODED_BYTES: usize = 64 << 20;

pub struct Kafka<'a> {
    pub address: &'a str,
    pub topic: &'a str,
    /// Whether each connection gets a producer id, and numbers its batches.
    pub is_idempotent: bool,
}

pub(super) struct Connection {
    wire: Wire,
    address: String,
    correlation_id: i32,
    request: Vec<u8>,
}

pub struct Producer {
    connection: Connection,
    topic: String,
    identity: Option<Identity>,
}

pub struct Fetcher {
    connection: Connection,
    topic: String,
    partition: u32,
    wait_ms: u32,
    offset: Offset,
}

struct Identity {
    id: i64,
    epoch: i16,
    /// By partition.
    next_sequences: Vec<i32>,
}

impl Identity {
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
    type Writer = Producer;
    type Reader = Fetcher;

    async fn writer(&self) -> Result<Producer> {
        let mut connection = Connection::open(self.address).await?;
        let mut identity = None;
        if self.is_idempotent {
            let request = connection.begin(INIT_PRODUCER_ID);
            request.put_i16(NULL_STRING); // No transactional id.
            request.put_i32(TIMEOUT_MS);
            identity = Some(connection.call(read_identity).await?);
        }
        Ok(Producer { connection, topic: self.topic.to_owned(), identity })
    }

    async fn reader(&self, partition: u32, follows: bool) -> Result<Fetcher> {
        let connection = Connection::open(self.address).await?;
        let (topic, wait_ms) = (self.topic.to_owned(), if follows { FOLLOW_MS } else { 0 });
        Ok(Fetcher { connection, topic, partition, wait_ms, offset: Offset::ZERO })
    }
}

impl Writer for Producer {
    fn prepare(&mut self, request: Request<'_>) {
        let now = Timestamp(jiff::Timestamp::now().as_millisecond());
        let out = self.connection.begin(PRODUCE);
        out.put_i16(NULL_STRING); // No transactional id.
        out.put_i16(ACKS_ALL);
        out.put_i32(TIMEOUT_MS);
        out.put_i32(1); // One topic.
        put_string(out, &self.topic);
        out.put_u32(request.batches());
        request.for_each_batch(|records| {
            let partition = records.partition();
            let mut batch = BatchBuilder::with_capacity(records.bytes(RECORD_OVERHEAD_BYTES));
            records.for_each_record(|key, value| batch.push(now, key, Some(value), &[]));
            if let Some(identity) = &mut self.identity {
                identity.number(&mut batch, partition as usize);
            }
            let batch = batch.finish(Compression::None);
            out.put_u32(partition);
            out.put_u32(batch.len() as u32);
            out.put_slice(&batch);
        });
    }

    async fn send(&mut self) -> Result<()> {
        self.connection.call(read_acknowledgement).await
    }
}

impl Reader for Fetcher {
    async fn read(&mut self, mut take: impl FnMut(&[u8])) -> Result<()> {
        let Self { connection, topic, partition, wait_ms, offset } = self;
        let out = connection.begin(FETCH);
        out.put_i32(-1); // Not a replica.
        out.put_u32(*wait_ms);
        out.put_i32(1); // The least bytes.
        out.put_u32(PAGE_BYTES as u32);
        out.put_i8(0); // Read uncommitted.
        out.put_i32(1); // One topic.
        put_string(out, topic);
        out.put_i32(1); // One partition.
        out.put_u32(*partition);
        out.put_u64(offset.0);
        out.put_u32(PAGE_BYTES as u32);
        let mut rest = connection.call(read_fetched).await?;
        // Kafka may end with a part of a batch.
        while let Some(header) = BatchHeader::parse(rest).ok().filter(|it| it.size <= rest.len()) {
            let records = Batch::parse(rest).and_then(|batch| batch.decode(MAX_DECODED_BYTES));
            let records = records.map_err(|error| failure!("a fetched batch is bad: {error}"))?;
            let fresh = records.iter().filter(|record| record.offset >= *offset);
            fresh.for_each(|record| take(record.value.unwrap_or_default()));
            (*offset, rest) = (header.next_offset(), &rest[header.size..]);
        }
        Ok(())
    }
}

/// A reply's error code, and what else is wanted from it.
pub(super) type Parsed<T> = Result<(i16, T), TryGetError>;

impl Connection {
    pub(super) async fn open(address: &str) -> Result<Self> {
        let wire = Wire::dial(address).await.map_err(|error| {
            failure!(
                "no Kafka listener answers at {address} ({error}); check --kafka or --other-kafka"
            )
        })?;
        Ok(Self { wire, address: address.to_owned(), correlation_id: 0, request: Vec::new() })
    }

    /// Starts a request, and gives the buffer for its body.
    pub(super) fn begin(&mut self, (key, version): Api) -> &mut Vec<u8> {
        self.correlation_id = self.correlation_id.wrapping_add(1);
        self.request.clear();
        self.request.put_u32(0); // Room for the length.
        self.request.put_i16(key);
        self.request.put_i16(version);
        self.request.put_i32(self.correlation_id);
        put_string(&mut self.request, CLIENT_ID);
        &mut self.request
    }

    pub(super) async fn call<'a, T>(&'a mut self, read: fn(&'a [u8]) -> Parsed<T>) -> Result<T> {
        let Self { wire, address, correlation_id, request } = self;
        let length = request.len() as u32 - 4;
        request[..4].copy_from_slice(&length.to_be_bytes());
        let reply = exchange(wire, request, *correlation_id).await;
        match reply.and_then(|body| read(body).map_err(io::Error::other)) {
            Ok((0, value)) => Ok(value),
            Ok((code, _)) => Err(refusal(address, code)),
            Err(error) => Err(failure!(
                "no Kafka reply came from {address} ({error}); check that the broker is running, \
                 and that this is its Kafka listener"
            )),
        }
    }
}

/// Gives the reply's body.
async fn exchange<'a>(wire: &'a mut Wire, request: &[u8], id: i32) -> io::Result<&'a [u8]> {
    wire.send(request).await?;
    let mut head = wire.take(8).await?;
    match ((head.get_u32() as usize).checked_sub(4), head.get_i32() == id) {
        (Some(length), true) => wire.take(length).await,
        _ => Err(garbled()),
    }
}

pub(super) fn put_string(buffer: &mut Vec<u8>, text: &str) {
    buffer.put_i16(text.len() as i16);
    buffer.put_slice(text.as_bytes());
}

/// The next `len` bytes. A negative length stands for null.
pub(super) fn split<'a>(body: &mut &'a [u8], len: i64) -> Result<&'a [u8], TryGetError> {
    let (requested, available) = (len.try_into().unwrap_or(0), body.len());
    body.split_off(..requested).ok_or(TryGetError { requested, available })
}

pub(super) fn read_string<'a>(body: &mut &'a [u8]) -> Result<&'a [u8], TryGetError> {
    let len = body.try_get_i16()?;
    split(body, len.into())
}

fn read_identity(mut body: &[u8]) -> Parsed<Identity> {
    let _throttle_ms = body.try_get_i32()?;
    let (code, id, epoch) = (body.try_get_i16()?, body.try_get_i64()?, body.try_get_i16()?);
    Ok((code, Identity { id, epoch, next_sequences: Vec::new() }))
}

fn read_acknowledgement(mut body: &[u8]) -> Parsed<()> {
    let (_topics, _name) = (body.try_get_i32()?, read_string(&mut body)?);
    for _ in 0..body.try_get_i32()? {
        let (_partition, code) = (body.try_get_i32()?, body.try_get_i16()?);
        if code != 0 {
            return Ok((code, ()));
        }
        let (_offset, _append_time) = (body.try_get_i64()?, body.try_get_i64()?);
    }
    Ok((0, ()))
}

fn read_fetched(mut body: &[u8]) -> Parsed<&[u8]> {
    let (_throttle_ms, _topics) = (body.try_get_i32()?, body.try_get_i32()?);
    let (_name, _partitions) = (read_string(&mut body)?, body.try_get_i32()?);
    let (_partition, code) = (body.try_get_i32()?, body.try_get_i16()?);
    let (_high, _last_stable) = (body.try_get_i64()?, body.try_get_i64()?);
    let aborted = body.try_get_i32()?;
    split(&mut body, 16 * i64::from(aborted))?;
    let len = body.try_get_i32()?;
    Ok((code, split(&mut body, len.into())?))
}

fn refusal(address: &str, code: i16) -> Error {
    let advice = match code {
        3 => "it lacks the topic, so check that --kafka and --url name the same broker",
        10 => "the batch is over max.message.bytes, so lower --batch or --record-size",
        _ => "look at its log",
    };
    failure!("the broker at {address} answered with Kafka error {code}; {advice}")
}
