//! Records on their way from the reading thread to the sending one, already in their wire form.

use std::ops::Range;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lowwater_command::{Error, Result, failure};

use super::json::write_string;

/// The most that the broker takes in one request.
pub const MAX_REQUEST_BYTES: usize = 64 << 20;
const BATCH_BYTES: usize = 256 << 10;
const QUEUED_BATCHES: usize = 32;
/// Queued batches are joined into one request, up to this size.
const REQUEST_BYTES: usize = 4 << 20;
/// About what a record adds to the reply, which for short lines is the larger part.
const REPLY_BYTES: usize = 32;

/// What each line of a request is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wire {
    /// A record in JSON.
    Records,
    /// A bare value, which spares the broker all parsing. It cannot have a key.
    Values,
}

impl Wire {
    /// What follows the topic's path.
    pub fn route(self, partition: Option<u32>) -> String {
        let (route, joint) = match self {
            Self::Records => ("records", '?'),
            Self::Values => ("raw?split=lines", '&'),
        };
        partition.map_or_else(|| route.to_owned(), |it| format!("{route}{joint}partition={it}"))
    }
}

/// A record a line, with the input lines that each came from.
#[derive(Default)]
pub struct Batch {
    body: Vec<u8>,
    records: Vec<Entry>,
}

struct Entry {
    lines: Range<u64>,
    /// Where the record starts in the body.
    position: usize,
}

impl Batch {
    #[expect(clippy::len_without_is_empty, reason = "none that is given out is empty")]
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn lines(&self, record: usize) -> Range<u64> {
        self.records[record].lines.clone()
    }

    pub fn body(&self, records: Range<usize>) -> &[u8] {
        let position = |at| self.records.get(at).map_or(self.body.len(), |it: &Entry| it.position);
        &self.body[position(records.start)..position(records.end)]
    }

    fn weight(&self) -> usize {
        self.body.len() + REPLY_BYTES * self.len()
    }

    fn append(&mut self, other: Batch) {
        let shift = self.body.len();
        let shifted = |it: Entry| Entry { position: it.position + shift, ..it };
        self.records.extend(other.records.into_iter().map(shifted));
        self.body.extend(other.body);
    }
}

pub fn queue(wire: Wire) -> (Sink, Queue) {
    let (sender, receiver) = sync_channel(QUEUED_BATCHES);
    (
        Sink { wire, batch: Batch::default(), sender, is_open: true },
        Queue { receiver, buffered: None },
    )
}

/// Where a format puts its records.
pub struct Sink {
    wire: Wire,
    batch: Batch,
    sender: SyncSender<Batch>,
    is_open: bool,
}

impl Sink {
    /// Adds a record whose value will be stored as exactly these bytes.
    pub fn push_bytes(&mut self, line: u64, value: &[u8]) -> Result<()> {
        assert!(self.wire == Wire::Records);
        self.push(line..line + 1, value.len(), |body| {
            match str::from_utf8(value) {
                Ok(text) => member("{\"value_text\":", text, body),
                Err(_) => member("{\"value_base64\":", &BASE64_STANDARD.encode(value), body),
            }
            body.push(b'}');
        })
    }

    /// Adds a record whose value is valid JSON, on one line and with no outer white space.
    pub fn push_json(&mut self, lines: Range<u64>, key: Option<&str>, value: &str) -> Result<()> {
        if self.wire == Wire::Values {
            assert!(key.is_none());
            return self.push(lines, value.len(), |body| body.extend_from_slice(value.as_bytes()));
        }
        self.push(lines, value.len(), |body| {
            // As "value", the first would be a tombstone and the second refused.
            if value == "null" || lowwater_api::is_too_deep(value) {
                member("{\"value_text\":", value, body);
            } else {
                body.extend_from_slice(b"{\"value\":");
                body.extend_from_slice(value.as_bytes());
            }
            if let Some(key) = key {
                member(",\"key\":", key, body);
            }
            body.push(b'}');
        })
    }

    /// Adds a whole record, which is a JSON object on one line.
    pub fn push_record(&mut self, lines: Range<u64>, record: &[u8]) -> Result<()> {
        assert!(self.wire == Wire::Records);
        self.push(lines, record.len(), |body| body.extend_from_slice(record))
    }

    fn push(
        &mut self,
        lines: Range<u64>,
        bytes: usize,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Result<()> {
        if bytes > BATCH_BYTES {
            self.flush();
        }
        let body = &mut self.batch.body;
        let position = body.len();
        write(body);
        body.push(b'\n');
        if body.len() > MAX_REQUEST_BYTES {
            body.truncate(position);
            return Err(too_long());
        }
        self.batch.records.push(Entry { lines, position });
        if self.batch.weight() >= BATCH_BYTES {
            self.flush();
        }
        Ok(())
    }

    /// Passes on what has been pushed. Call it before a read that may block.
    pub fn flush(&mut self) {
        if self.batch.len() > 0 {
            self.is_open = self.sender.send(std::mem::take(&mut self.batch)).is_ok();
        }
    }

    /// False once the sending thread has given up.
    pub fn is_open(&self) -> bool {
        self.is_open
    }
}

fn member(opening: &str, text: &str, body: &mut Vec<u8>) {
    body.extend_from_slice(opening.as_bytes());
    write_string(text, body);
}

pub fn too_long() -> Error {
    failure!("it does not fit in a request of {} MiB; split it", MAX_REQUEST_BYTES >> 20)
}

/// Yields one request at a time: waits for a batch, and joins to it those that are ready.
pub struct Queue {
    receiver: Receiver<Batch>,
    /// A batch that did not fit in the last request.
    buffered: Option<Batch>,
}

impl Iterator for Queue {
    type Item = Batch;

    fn next(&mut self) -> Option<Batch> {
        let first = self.buffered.take().or_else(|| self.receiver.recv().ok())?;
        Some(self.join_to(first))
    }
}

impl Queue {
    /// The next request, if its first batch is there already.
    pub fn ready(&mut self) -> Option<Batch> {
        let first = self.buffered.take().or_else(|| self.receiver.try_recv().ok())?;
        Some(self.join_to(first))
    }

    fn join_to(&mut self, mut request: Batch) -> Batch {
        for batch in self.receiver.try_iter() {
            if request.weight() + batch.weight() > REQUEST_BYTES {
                self.buffered = Some(batch);
                break;
            }
            request.append(batch);
        }
        request
    }
}
