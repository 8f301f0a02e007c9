//! Records on their way from the reading thread to the sending one, already in their wire form.

use std::ops::Range;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::error::{Error, Result, failure};

/// The most that the broker takes in one request.
pub const MAX_REQUEST_BYTES: usize = 64 << 20;
const BATCH_BYTES: usize = 128 << 10;
const QUEUED_BATCHES: usize = 16;
/// Queued batches are joined into one request, up to this size.
const REQUEST_BYTES: usize = QUEUED_BATCHES * BATCH_BYTES;

/// Records as NDJSON, with the input line that each came from.
#[derive(Default)]
pub struct Batch {
    body: Vec<u8>,
    records: Vec<Entry>,
}

struct Entry {
    line: u64,
    /// Where the record starts in the body.
    position: usize,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn line(&self, record: usize) -> u64 {
        self.records[record].line
    }

    pub fn body(&self, records: Range<usize>) -> &[u8] {
        let position = |at| self.records.get(at).map_or(self.body.len(), |it: &Entry| it.position);
        &self.body[position(records.start)..position(records.end)]
    }

    fn append(&mut self, other: Batch) {
        let shift = self.body.len();
        let shifted = |it: Entry| Entry { position: it.position + shift, ..it };
        self.records.extend(other.records.into_iter().map(shifted));
        self.body.extend(other.body);
    }
}

pub fn queue() -> (Sink, Queue) {
    let (sender, receiver) = sync_channel(QUEUED_BATCHES);
    (Sink { batch: Batch::default(), sender, is_open: true }, Queue { receiver, held: None })
}

/// Where a format puts its records.
pub struct Sink {
    batch: Batch,
    sender: SyncSender<Batch>,
    is_open: bool,
}

impl Sink {
    /// Adds a record whose value will be stored as exactly these bytes.
    pub fn push(&mut self, line: u64, key: Option<&str>, value: &[u8]) -> Result<()> {
        if value.len() > BATCH_BYTES {
            self.flush();
        }
        let body = &mut self.batch.body;
        let position = body.len();
        let mut field = |opening: &str, text: &str| {
            body.extend_from_slice(opening.as_bytes());
            serde_json::to_writer(&mut *body, text).expect("a string goes into a vector");
        };
        match std::str::from_utf8(value) {
            Ok(text) => field("{\"value_text\":", text),
            Err(_) => field("{\"value_base64\":", &BASE64_STANDARD.encode(value)),
        }
        if let Some(key) = key {
            field(",\"key\":", key);
        }
        body.extend_from_slice(b"}\n");
        if body.len() > MAX_REQUEST_BYTES {
            body.truncate(position);
            return Err(too_long());
        }
        self.batch.records.push(Entry { line, position });
        if self.batch.body.len() >= BATCH_BYTES {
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

pub fn too_long() -> Error {
    failure!("it does not fit in a request of {} MiB; split it", MAX_REQUEST_BYTES >> 20)
}

/// Yields one request at a time: waits for a batch, and joins to it those that are ready.
pub struct Queue {
    receiver: Receiver<Batch>,
    /// A batch that did not fit in the last request.
    held: Option<Batch>,
}

impl Iterator for Queue {
    type Item = Batch;

    fn next(&mut self) -> Option<Batch> {
        let mut request = self.held.take().or_else(|| self.receiver.recv().ok())?;
        for batch in self.receiver.try_iter() {
            if request.body.len() + batch.body.len() > REQUEST_BYTES {
                self.held = Some(batch);
                break;
            }
            request.append(batch);
        }
        Some(request)
    }
}
