//! Sends batches, and works out which line of the input a failure belongs to.

use std::ops::Range;

use super::Stop;
use super::batch::Batch;
use crate::client::Client;
use crate::error::{Error, Problem};

pub struct Sender<'a> {
    client: &'a Client,
    path: String,
    stored: u64,
}

impl<'a> Sender<'a> {
    pub fn new(client: &'a Client, path: String) -> Self {
        Self { client, path, stored: 0 }
    }

    /// How many records the broker has acknowledged.
    pub fn stored(&self) -> u64 {
        self.stored
    }

    pub fn send(&mut self, batch: &Batch) -> Result<(), Stop> {
        self.send_part(batch, 0..batch.len())
    }

    fn send_part(&mut self, batch: &Batch, records: Range<usize>) -> Result<(), Stop> {
        match self.client.post_lines(&self.path, batch.body(records.clone())) {
            Ok(_) => {
                self.stored += records.len() as u64;
                Ok(())
            }
            // A refusal stores nothing, so halving stores all that precedes the record at fault.
            Err(Error::Refused(Problem { status: 400 | 413, .. })) if records.len() > 1 => {
                let middle = records.start.midpoint(records.end);
                self.send_part(batch, records.start..middle)?;
                self.send_part(batch, middle..records.end)
            }
            Err(cause) => Err(Stop {
                line: batch.line(records.start),
                in_doubt_to: (!cause.changed_nothing()).then(|| batch.line(records.end - 1)),
                cause: without_place(cause),
            }),
        }
    }
}

/// The broker counts lines within a request, which would be taken for lines of the input.
fn without_place(mut error: Error) -> Error {
    if let Error::Refused(Problem { detail, .. }) = &mut error
        && let Some(rest) = detail.strip_prefix("record 1 (line 1): ")
    {
        *detail = rest.to_owned();
    }
    error
}
