//! Just enough HTTP/1.1 to post JSON records and to read pages of them.

use std::io::{self, Write};

use bytes::Buf;
use lowwater_client::{BaseUrl, Client, refusal};
use lowwater_command::{Error, Result, failure};
use memchr::memmem::Finder;

use super::wire::{Wire, garbled, number};
use super::{Driver, FOLLOW_MS, PAGE_BYTES, Reader, Writer, put, put_number};
use crate::workload::Request;

const BEFORE_VALUE: &[u8] = b"\"value_text\":\"";

pub struct Http<'a> {
    pub client: &'a Client,
    pub topic_path: &'a str,
    /// Whether each request has a fresh `Idempotency-Key`.
    pub is_idempotent: bool,
}

struct Connection {
    wire: Wire,
    url: BaseUrl,
    /// From the end of the query to the end of the headers that never change.
    after_query: String,
    head: Vec<u8>,
    body: Vec<u8>,
}

pub struct Poster {
    connection: Connection,
    before_partition: String,
    /// The source of idempotency keys.
    keys: Option<fastrand::Rng>,
}

pub struct Pager {
    connection: Connection,
    before_offset: String,
    offset: u64,
}

impl Http<'_> {
    async fn connect(&self) -> Result<Connection> {
        let url = self.client.url().clone();
        if url.is_tls {
            return Err(failure!(
                "bench does not send its load over TLS; measure a broker that has no --tls-cert"
            ));
        }
        let authority = url.authority();
        let wire = Wire::dial(&authority)
            .await
            .map_err(|error| Error::NoBroker { url: url.to_string(), cause: error.to_string() })?;
        let token = self.client.authorization().map(|it| format!("authorization: {it}\r\n"));
        let after_query =
            format!(" HTTP/1.1\r\nhost: {authority}\r\n{}", token.unwrap_or_default());
        Ok(Connection { wire, url, after_query, head: Vec::new(), body: Vec::new() })
    }
}

impl Driver for Http<'_> {
    type Writer = Poster;
    type Reader = Pager;

    async fn writer(&self) -> Result<Poster> {
        let prefix = &self.client.url().prefix;
        Ok(Poster {
            connection: self.connect().await?,
            before_partition: format!("POST {prefix}{}/records?partition=", self.topic_path),
            keys: self.is_idempotent.then(fastrand::Rng::new),
        })
    }

    async fn reader(&self, partition: u32, follows: bool) -> Result<Pager> {
        let (prefix, wait) = (&self.client.url().prefix, if follows { FOLLOW_MS } else { 0 });
        let before_offset = format!(
            "GET {prefix}{}/partitions/{partition}/records?values=text&max_records=100000&\
             max_bytes={PAGE_BYTES}&wait={wait}&offset=",
            self.topic_path
        );
        Ok(Pager { connection: self.connect().await?, before_offset, offset: 0 })
    }
}

impl Writer for Poster {
    fn prepare(&mut self, request: Request<'_>) {
        let Connection { after_query, head, body, .. } = &mut self.connection;
        head.clear();
        body.clear();
        request.for_each_batch(|batch| {
            assert!(head.is_empty(), "no load gives an HTTP request two partitions");
            put(head, [self.before_partition.as_bytes()]);
            put_number(head, batch.partition());
            batch.for_each_record(|key, value| match key {
                None => put(body, [b"{", BEFORE_VALUE, value, b"\"}\n"]),
                Some(key) => {
                    put(body, [b"{\"key\":\"", key, b"\",", BEFORE_VALUE, value, b"\"}\n"])
                }
            });
        });
        put(head, [after_query.as_bytes(), b"content-length: "]);
        put_number(head, body.len());
        if let Some(keys) = &mut self.keys {
            write!(head, "\r\nidempotency-key: {:032x}", keys.u128(..)).expect("a vector takes it");
        }
        put(head, [b"\r\n\r\n"]);
    }

    async fn send(&mut self) -> Result<()> {
        self.connection.call(|_| Ok(())).await
    }
}

impl Reader for Pager {
    async fn read(&mut self, mut take: impl FnMut(&[u8])) -> Result<()> {
        let Self { connection, before_offset, offset } = self;
        connection.head.clear();
        put(&mut connection.head, [before_offset.as_bytes()]);
        put_number(&mut connection.head, *offset);
        let accept = b"accept: application/x-ndjson\r\n\r\n";
        put(&mut connection.head, [connection.after_query.as_bytes(), accept]);
        let (offsets, values) = (Finder::new(b"\"offset\":"), Finder::new(BEFORE_VALUE));
        let read_page = |mut page: &[u8]| {
            while let Some((digits, rest)) = between(&offsets, b',', page) {
                let (value, rest) = between(&values, b'"', rest).ok_or_else(garbled)?;
                take(value);
                (*offset, page) = (number::<u64>(digits)?.saturating_add(1), rest);
            }
            Ok(())
        };
        connection.call(read_page).await
    }
}

/// What lies between the next `start` and `end`, and what follows. The load's values have no escapes.
fn between<'a>(start: &Finder<'_>, end: u8, bytes: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let rest = &bytes[start.find(bytes)? + start.needle().len()..];
    Some(rest.split_at(memchr::memchr(end, rest)?))
}

impl Connection {
    /// Sends the request, and gives `read` the body of a 200.
    async fn call(&mut self, read: impl FnOnce(&[u8]) -> io::Result<()>) -> Result<()> {
        let Self { wire, url, head, body, .. } = self;
        let outcome = match exchange(wire, head.as_slice().chain(body.as_slice())).await {
            Ok((200, body)) => read(body),
            Ok((status, body)) => return Err(refusal(url, status, body)),
            Err(error) => Err(error),
        };
        outcome.map_err(|error| Error::NoReply { url: url.to_string(), cause: error.to_string() })
    }
}

/// Gives the reply's status and body.
async fn exchange(wire: &mut Wire, request: impl Buf) -> io::Result<(u16, &[u8])> {
    const LENGTH: &[u8] = b"content-length:";
    wire.send(request).await?;
    let status = number(wire.line().await?.get(9..12).ok_or_else(garbled)?)?;
    let mut length = None;
    while let line @ [_, ..] = wire.line().await? {
        if let Some((name, value)) = line.split_at_checked(LENGTH.len())
            && name.eq_ignore_ascii_case(LENGTH)
        {
            length = Some(number(value.trim_ascii())?);
        }
    }
    let length = length.ok_or_else(|| io::Error::other("it has no Content-Length"))?;
    Ok((status, wire.take(length).await?))
}
