//! Just enough HTTP/1.1 to post and be answered, so that the load takes little CPU from the broker.

use std::io::{self, Write};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::client::{BaseUrl, Client, refusal};
use crate::error::{Error, Result};

const MAX_REPLY_BYTES: usize = 64 << 20;

pub struct Connection {
    stream: TcpStream,
    url: BaseUrl,
    /// The request up to its partition's number.
    before_partition: String,
    /// From there to the body's length.
    before_length: String,
    /// Holds the request, and then its reply.
    buffer: Vec<u8>,
}

struct Head {
    status: u16,
    bytes: usize,
    body_bytes: usize,
}

impl Connection {
    pub async fn open(client: &Client, topic_path: &str) -> Result<Self> {
        let url = client.url().clone();
        let authority = url.authority();
        let stream = TcpStream::connect(&authority)
            .await
            .and_then(|stream| stream.set_nodelay(true).map(|()| stream))
            .map_err(|error| Error::NoBroker { url: url.to_string(), cause: error.to_string() })?;
        let authorization = client.authorization().map(|it| format!("authorization: {it}\r\n"));
        Ok(Self {
            stream,
            before_partition: format!("POST {}{topic_path}/records?partition=", url.prefix),
            before_length: format!(
                " HTTP/1.1\r\nhost: {authority}\r\n{}content-length: ",
                authorization.unwrap_or_default()
            ),
            url,
            buffer: Vec::with_capacity(1024),
        })
    }

    /// Returns when the records in `body` have been acknowledged.
    pub async fn produce(&mut self, partition: u32, body: &[u8]) -> Result<()> {
        match self.exchange(partition, body).await {
            Ok(Head { status: 200, .. }) => Ok(()),
            Ok(head) => Err(refusal(&self.url, head.status, &self.buffer[head.bytes..])),
            Err(error) => {
                Err(Error::NoReply { url: self.url.to_string(), cause: error.to_string() })
            }
        }
    }

    async fn exchange(&mut self, partition: u32, body: &[u8]) -> io::Result<Head> {
        let Self { stream, buffer, before_partition, before_length, .. } = self;
        buffer.clear();
        write!(buffer, "{before_partition}{partition}{before_length}{}\r\n\r\n", body.len())?;
        buffer.extend_from_slice(body);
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
