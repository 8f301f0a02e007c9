//! Redis streams, over RESP2. A partition is a stream, and a batch is a pipeline of XADDs.

use std::io;
use std::time::Duration;

use lowwater_command::{Error, Result, failure};

use super::wire::{Wire, garbled, number};
use super::{Driver, FOLLOW_MS, Reader, Writer, page_records, put, put_number};
use crate::workload::{RETENTION, Request, Shape};

pub struct Redis<'a> {
    pub address: &'a str,
    pub topic: &'a str,
    pub shape: &'a Shape,
}

struct Connection {
    wire: Wire,
    address: String,
    request: Vec<u8>,
}

pub struct Adder {
    connection: Connection,
    streams: Vec<String>,
    replies: usize,
}

pub struct StreamReader {
    connection: Connection,
    /// XREAD's arguments before the id.
    arguments: Vec<String>,
    last_id: Vec<u8>,
}

impl Redis<'_> {
    async fn connect(&self) -> Result<Connection> {
        let wire = Wire::dial(self.address).await.map_err(|error| fault(self.address, &error))?;
        Ok(Connection { wire, address: self.address.to_owned(), request: Vec::new() })
    }

    fn stream(&self, partition: u32) -> String {
        format!("{}-{partition}", self.topic)
    }

    /// The text of a command's reply: of each element, if it is an array.
    async fn ask(&self, command: &[&str]) -> Result<Vec<String>> {
        let Connection { mut wire, mut request, .. } = self.connect().await?;
        put_command(&mut request, &Vec::from_iter(command.iter().map(|it| it.as_bytes())));
        let mut texts = Vec::new();
        let asked = async {
            wire.send(&request[..]).await?;
            read_reply(&mut wire, |_, text| texts.push(String::from_utf8_lossy(text).into())).await
        };
        asked.await.map_err(|error| fault(self.address, &error))?;
        Ok(texts)
    }

    /// Its version, and how it syncs.
    pub async fn describe(&self) -> Result<String> {
        let info = self.ask(&["INFO", "server"]).await?.concat();
        let version = info.lines().find_map(|line| line.strip_prefix("redis_version:"));
        let logs = self.ask(&["CONFIG", "GET", "appendonly"]).await?.pop();
        let syncs = self.ask(&["CONFIG", "GET", "appendfsync"]).await?.pop();
        if (logs.as_deref(), syncs.as_deref()) != (Some("yes"), Some("always")) {
            return Err(failure!(
                "the Redis at {} does not sync each write; start it with \
                 --appendonly yes --appendfsync always",
                self.address
            ));
        }
        Ok(format!("Redis {}, fsync", version.unwrap_or_default()))
    }

    /// Waits until it is not rewriting its log, which would take CPU time from the next run.
    pub async fn await_rewrite(&self) -> Result<()> {
        while self.ask(&["INFO", "persistence"]).await?.concat().contains("rewrite_in_progress:1") {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    pub async fn delete(&self) -> Result<()> {
        let streams = Vec::from_iter((0..self.shape.partitions).map(|it| self.stream(it)));
        self.ask(&Vec::from_iter(["DEL"].into_iter().chain(streams.iter().map(|it| &**it))))
            .await?;
        self.await_rewrite().await
    }
}

impl Driver for Redis<'_> {
    type Writer = Adder;
    type Reader = StreamReader;

    async fn writer(&self) -> Result<Adder> {
        let streams = (0..self.shape.partitions).map(|it| self.stream(it)).collect();
        Ok(Adder { connection: self.connect().await?, streams, replies: 0 })
    }

    async fn reader(&self, partition: u32, follows: bool) -> Result<StreamReader> {
        self.await_rewrite().await?;
        let count = page_records(self.shape.record_bytes);
        let block = if follows { format!("BLOCK {FOLLOW_MS}") } else { String::new() };
        let command = format!("XREAD COUNT {count} {block} STREAMS {}", self.stream(partition));
        let arguments = command.split_whitespace().map(str::to_owned).collect();
        Ok(StreamReader { connection: self.connect().await?, arguments, last_id: b"0".into() })
    }
}

impl Writer for Adder {
    fn prepare(&mut self, request: Request<'_>) {
        let out = &mut self.connection.request;
        out.clear();
        let oldest_kept = request.keeps_house().then(|| {
            (jiff::Timestamp::now().as_millisecond() - RETENTION.as_millis() as i64).to_string()
        });
        self.replies = 0;
        request.for_each_batch(|batch| {
            let stream = self.streams[batch.partition() as usize].as_bytes();
            batch.for_each_record(|key, value| {
                let field = key.unwrap_or(b"v");
                match oldest_kept.as_ref().map(String::as_bytes) {
                    None => put_command(out, &[b"XADD", stream, b"*", field, value]),
                    Some(id) => {
                        put_command(
                            out,
                            &[b"XADD", stream, b"MINID", b"~", id, b"*", field, value],
                        );
                    }
                }
                self.replies += 1;
            });
        });
    }

    async fn send(&mut self) -> Result<()> {
        let Connection { wire, address, request } = &mut self.connection;
        let sent = async {
            wire.send(&request[..]).await?;
            for _ in 0..self.replies {
                read_reply(wire, |_, _| ()).await?;
            }
            Ok(())
        };
        sent.await.map_err(|error| fault(address, &error))
    }
}

impl Reader for StreamReader {
    async fn read(&mut self, mut take: impl FnMut(&[u8])) -> Result<()> {
        let Self { connection: Connection { wire, address, request }, arguments, last_id } = self;
        request.clear();
        let arguments = arguments.iter().map(String::as_bytes).chain([&last_id[..]]);
        put_command(request, &Vec::from_iter(arguments));
        // The strings are the stream's name, and then each entry's id, field and value.
        let each_string = |place: usize, text: &[u8]| match place % 3 {
            1 => text.clone_into(last_id),
            0 if place > 0 => take(text),
            _ => {}
        };
        let read = async {
            wire.send(&request[..]).await?;
            read_reply(wire, each_string).await
        };
        read.await.map_err(|error| fault(address, &error))
    }
}

fn put_command(out: &mut Vec<u8>, arguments: &[&[u8]]) {
    put(out, [b"*"]);
    put_number(out, arguments.len());
    for argument in arguments {
        put(out, [b"\r\n$"]);
        put_number(out, argument.len());
        put(out, [b"\r\n", argument]);
    }
    put(out, [b"\r\n"]);
}

/// Reads one reply, and gives `take` each bulk string in it, with its place among them.
async fn read_reply(wire: &mut Wire, mut take: impl FnMut(usize, &[u8])) -> io::Result<()> {
    let (mut missing, mut place) = (1_usize, 0);
    while missing > 0 {
        missing -= 1;
        match wire.line().await? {
            b"*-1" | b"$-1" | [b'+' | b':', ..] => {}
            [b'*', digits @ ..] => missing = missing.saturating_add(number(digits)?),
            [b'$', digits @ ..] => {
                let len = number(digits)?;
                take(place, wire.take_line_of(len).await?);
                place += 1;
            }
            [b'-', text @ ..] => return Err(io::Error::other(text.escape_ascii().to_string())),
            _ => return Err(garbled()),
        }
    }
    Ok(())
}

fn fault(address: &str, error: &io::Error) -> Error {
    failure!("Redis at {address} failed ({error}); check --redis, and look at its log")
}
