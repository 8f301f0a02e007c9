//! NATS JetStream. A partition is a stream in files, and a batch is a pipeline of publishes.
//! In a cluster a stream has three replicas, and a lone stream is written to at its leader.

use std::io;

use lowwater_command::{Error, Result, failure};
use serde_json::{Value, json};

use super::wire::{Wire, garbled, number};
use super::{Driver, FOLLOW_MS, Reader, Writer, page_records, put, put_number};
use crate::workload::{Request, Shape};

pub struct Nats<'a> {
    pub address: &'a str,
    pub topic: &'a str,
    pub shape: &'a Shape,
}

struct Connection {
    wire: Wire,
    address: String,
    /// What the server says of itself.
    info: Value,
    /// The subject that replies come to.
    inbox: String,
    request: Vec<u8>,
}

pub struct Publisher {
    connection: Connection,
    streams: Vec<String>,
    replies: usize,
}

pub struct Puller {
    connection: Connection,
    page_records: u64,
}

impl Nats<'_> {
    async fn connect(&self) -> Result<Connection> {
        let connect = async {
            let mut wire = Wire::dial(self.address).await?;
            let info = wire.line().await?.strip_prefix(b"INFO ").ok_or_else(garbled)?;
            let info: Value = serde_json::from_slice(info)?;

            let inbox = format!("_I.{:08x}", fastrand::u32(..));
            let options = json!({ "verbose": false, "headers": true, "no_responders": true });
            wire.send(format!("CONNECT {options}\r\nSUB {inbox} 1\r\n").as_bytes()).await?;
            let address = self.address.to_owned();
            Ok(Connection { wire, address, info, inbox, request: Vec::new() })
        };
        connect.await.map_err(|error| fault(self.address, &error))
    }

    fn streams(&self) -> impl Iterator<Item = String> {
        (0..self.shape.partitions).map(|partition| self.stream(partition))
    }

    fn stream(&self, partition: u32) -> String {
        format!("{}-{partition}", self.topic)
    }

    /// Its version. It does not tell clients how it syncs.
    pub async fn describe(&self) -> Result<String> {
        Ok(format!("NATS {}", self.connect().await?.info["version"].as_str().unwrap_or_default()))
    }

    /// Gives the address of the stream's leader, if there is one stream and that is in a cluster.
    pub async fn create(&self) -> Result<Option<String>> {
        let (mut connection, mut created) = (self.connect().await?, Value::Null);
        let replicas = if connection.info["cluster"].is_string() { 3 } else { 1 };
        for name in self.streams() {
            let config = json!({ "name": name, "subjects": [name], "storage": "file", "num_replicas": replicas });
            created =
                connection.manage(&format!("STREAM.CREATE.{name}"), &config.to_string()).await?;
        }
        let addresses =
            connection.info["connect_urls"].as_array().filter(|_| self.shape.partitions == 1);
        for address in addresses.into_iter().flatten().filter_map(Value::as_str) {
            let server = Nats { address, ..*self }.connect().await?;
            if server.info["server_name"] == created["cluster"]["leader"] {
                return Ok(Some(address.to_owned()));
            }
        }
        Ok(None)
    }

    pub async fn delete(&self) -> Result<()> {
        let mut connection = self.connect().await?;
        for name in self.streams() {
            connection.manage(&format!("STREAM.DELETE.{name}"), "").await?;
        }
        Ok(())
    }
}

impl Driver for Nats<'_> {
    type Writer = Publisher;
    type Reader = Puller;

    async fn writer(&self) -> Result<Publisher> {
        Ok(Publisher {
            connection: self.connect().await?,
            streams: self.streams().collect(),
            replies: 0,
        })
    }

    async fn reader(&self, partition: u32, follows: bool) -> Result<Puller> {
        let (mut connection, stream) = (self.connect().await?, self.stream(partition));
        let config = json!({ "durable_name": "bench", "ack_policy": "none", "mem_storage": true });
        let consumer = json!({ "stream_name": stream, "config": config }).to_string();
        connection.manage(&format!("CONSUMER.DURABLE.CREATE.{stream}.bench"), &consumer).await?;
        let page_records = page_records(self.shape.record_bytes);
        let nanoseconds = if follows { u64::from(FOLLOW_MS) * 1_000_000 } else { 0 };
        let pull = json!({ "batch": page_records, "no_wait": true, "expires": nanoseconds });
        connection.request.clear();
        let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{stream}.bench");
        connection.publish(&subject, pull.to_string().as_bytes());
        Ok(Puller { connection, page_records })
    }
}

impl Writer for Publisher {
    fn prepare(&mut self, request: Request<'_>) {
        self.connection.request.clear();
        self.replies = 0;
        request.for_each_batch(|batch| {
            let stream = &self.streams[batch.partition() as usize];
            batch.for_each_record(|_, value| {
                self.connection.publish(stream, value);
                self.replies += 1;
            });
        });
    }

    async fn send(&mut self) -> Result<()> {
        self.connection.call(self.replies, |_| ()).await
    }
}

impl Reader for Puller {
    async fn read(&mut self, mut take: impl FnMut(&[u8])) -> Result<()> {
        let Connection { wire, address, request, .. } = &mut self.connection;
        let read = async {
            wire.send(&request[..]).await?;
            for _ in 0..self.page_records {
                match next_message(wire).await? {
                    Ok(payload) => take(payload),
                    // No more messages, and none in time.
                    Err(404 | 408) => break,
                    Err(status) => return Err(io::Error::other(format!("status {status}"))),
                }
            }
            Ok(())
        };
        read.await.map_err(|error| fault(address, &error))
    }
}

impl Connection {
    fn publish(&mut self, subject: &str, payload: &[u8]) {
        put(&mut self.request, [b"PUB ", subject.as_bytes(), b" ", self.inbox.as_bytes(), b" "]);
        put_number(&mut self.request, payload.len());
        put(&mut self.request, [b"\r\n", payload, b"\r\n"]);
    }

    async fn manage(&mut self, call: &str, body: &str) -> Result<Value> {
        self.request.clear();
        self.publish(&format!("$JS.API.{call}"), body.as_bytes());
        let mut reply = Value::Null;
        self.call(1, |bytes| reply = serde_json::from_slice(bytes).unwrap_or_default()).await?;
        Ok(reply)
    }

    /// Sends the request, and checks that no reply is an error.
    async fn call(&mut self, replies: usize, mut take: impl FnMut(&[u8])) -> Result<()> {
        let Self { wire, address, request, .. } = self;
        let errors = memchr::memmem::Finder::new(b"\"error\"");
        let called = async {
            wire.send(&request[..]).await?;
            for _ in 0..replies {
                let reply = next_message(wire).await?;
                let reply = reply.map_err(|status| io::Error::other(format!("status {status}")))?;
                if errors.find(reply).is_some() {
                    return Err(io::Error::other(reply.escape_ascii().to_string()));
                }
                take(reply);
            }
            Ok(())
        };
        called.await.map_err(|error| fault(address, &error))
    }
}

/// The next payload, or the status that the server sent in its place.
async fn next_message(wire: &mut Wire) -> io::Result<Result<&[u8], u16>> {
    loop {
        let line = wire.line().await?;
        let length = || number(line.rsplit(|byte| *byte == b' ').next().unwrap_or_default());
        match line.get(..4).unwrap_or(line) {
            b"MSG " => {
                let length = length()?;
                return wire.take_line_of(length).await.map(Ok);
            }
            // The load has no headers, so these begin as `NATS/1.0 404` does.
            b"HMSG" => {
                let length = length()?;
                let headers = wire.take_line_of(length).await?;
                return number(headers.get(9..12).ok_or_else(garbled)?).map(Err);
            }
            b"PING" => wire.send(&b"PONG\r\n"[..]).await?,
            b"INFO" => {}
            _ => return Err(io::Error::other(line.escape_ascii().to_string())),
        }
    }
}

fn fault(address: &str, error: &io::Error) -> Error {
    failure!("NATS at {address} failed ({error}); check --nats, and that it runs with -js")
}
