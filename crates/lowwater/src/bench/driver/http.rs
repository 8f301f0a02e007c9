//! Just enough HTTP/1.1 to post and be answered, so that the load takes little CPU from the broker.

use std::io::{self, Write};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Driver, MAX_REPLY_BYTES, Writer, dial};
use crate::bench::workload::Request;
use crate::client::{BaseUrl, Client, refusal};
use crate::error::{Error, Result};

const BEFORE_VALUE: &[u8] = b"{\"value_text\":\"";
const AFTER_VALUE: &[u8] = b"\"}\n";

pub struct Http<'a> {
    pub client: &'a Client,
    pub topic_path: &'a str,
    /// Whether each request has a fresh `Idempotency-Key`.
    pub is_idempotent: bool,
}

pub struct Connection {
    stream: TcpStream,
    url: BaseUrl,
    /// The request up to its partition's number.
    before_partition: String,
    /// From there to the body's length.
    before_length: String,
    /// The source of idempotency keys.
    keys: Option<fastrand::Rng>,
    /// Holds the request, and then its reply.
    buffer: Vec<u8>,
}

struct Head {
    status: u16,
    bytes: usize,
    body_bytes: usize,
}

impl Driver for Http<'_> {
    type Writer = Connection;

    async fn connect(&self) -> Result<Connection> {
        let Self { client, topic_path, is_idempotent } = *self;
        let url = client.url().clone();
        let authority = url.authority();
        let stream = dial(&authority)
            .await
            .map_err(|error| Error::NoBroker { url: url.to_string(), cause: error.to_string() })?;
        let authorization = client.authorization().map(|it| format!("authorization: {it}\r\n"));
        Ok(Connection {
            stream,
            before_partition: format!("POST {}{topic_path}/records?partition=", url.prefix),
            before_length: format!(
                " HTTP/1.1\r\nhost: {authority}\r\n{}content-length: ",
                authorization.unwrap_or_default()
            ),
            url,
            keys: is_idempotent.then(fastrand::Rng::new),
            buffer: Vec::with_capacity(1024),
        })
    }
}

impl Writer for Connection {
    fn prepare(&mut self, request: Request<'_>) {
        let Self { buffer, before_partition, before_length, keys, .. } = self;
        let partition = request.partition();
        let length = request.bytes(BEFORE_VALUE.len() + AFTER_VALUE.len());
        buffer.clear();
        write!(buffer, "{before_partition}{partition}{before_length}{length}\r\n")
            .expect("a vector takes any write");
        if let Some(keys) = keys {
            write!(buffer, "idempotency-key: {:032x}\r\n", keys.u128(..))
                .expect("a vector takes any write");
        }
        buffer.extend_from_slice(b"\r\n");
        request.for_each_value(|value| {
            for part in [BEFORE_VALUE, value, AFTER_VALUE] {
                buffer.extend_from_slice(part);
            }
        });
    }

    async fn send(&mut self) -> Result<()> {
        match self.exchange().await {
            Ok(Head { status: 200, .. }) => Ok(()),
            Ok(head) => Err(refusal(&self.url, head.status, &self.buffer[head.bytes..])),
            Err(error) => {
                Err(Error::NoReply { url: self.url.to_string(), cause: error.to_string() })
            }
        }
    }
}

impl Connection {
    async fn exchange(&mut self) -> io::Result<Head> {
        let Self { stream, buffer, .. } = self;
        stream.write_all(buffer).await?;
        buffer.clear();
        loop {
            if stream.read_buf(buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            match parse_head(buffer)? {
                Some(head) if buffer.len() - head.bytes >= head.body_bytes => return Ok(head),
                _ if buffer.len() > MAX_REPLY_BYTES => {
                    return Err(io::Error::other("it is too long"));
                }
                _ => {}
            }
        }
    }
}

/// `None` until the whole head has arrived.
fn parse_head(reply: &[u8]) -> io::Result<Option<Head>> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(bytes) = response.parse(reply).map_err(io::Error::other)? else {
        return Ok(None);
    };
    let body_bytes = (response.headers.iter())
        .find(|header| header.name.eq_ignore_ascii_case("content-length"))
        .and_then(|header| std::str::from_utf8(header.value).ok()?.parse().ok())
        .ok_or_else(|| io::Error::other("it has no Content-Length"))?;
    Ok(Some(Head { status: response.code.unwrap_or_default(), bytes, body_bytes }))
}
