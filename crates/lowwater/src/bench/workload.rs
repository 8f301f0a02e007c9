//! What the writers send, and the check that the broker kept exactly that.
//!
//! A value is a stamp (the writer in 4 hex digits, its record's number in 12), then random letters.

use std::fmt;
use std::io::Write;

use serde::Serialize;

use super::driver::Protocol;
use crate::client::{self, Client, Record};
use crate::error::{Result, failure};
use crate::output::count;

pub const STAMP_BYTES: usize = 16;
const NUMBER_BITS: u32 = 48;

#[derive(Clone, Serialize)]
pub struct Shape {
    pub protocol: Protocol,
    pub idempotent: bool,
    pub durability: String,
    pub writers: u32,
    pub partitions: u32,
    pub record_bytes: u64,
    pub batch: u32,
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let writers = count(self.writers.into(), "writer");
        let partitions = count(self.partitions.into(), "partition");
        write!(f, "{}, {writers}, {partitions}", self.durability)
    }
}

#[derive(Clone)]
pub struct Workload {
    pub shape: Shape,
    filler: String,
}

/// The records of one request, for a driver to encode.
pub struct Request<'a> {
    workload: &'a Workload,
    writer: u32,
    number: u64,
    /// Stamped anew for each record.
    value: &'a mut [u8],
}

impl Request<'_> {
    pub fn partition(&self) -> u32 {
        self.workload.partition(self.writer, self.number)
    }

    /// The size of all the values, with `overhead` more bytes for each.
    pub fn bytes(&self, overhead: usize) -> usize {
        (self.value.len() + overhead) * self.workload.shape.batch as usize
    }

    /// Values are ASCII letters and digits, so they need no escaping.
    pub fn for_each_value(self, mut take: impl FnMut(&[u8])) {
        let batch = u64::from(self.workload.shape.batch);
        for number in self.number * batch..(self.number + 1) * batch {
            let stamp = u64::from(self.writer) << NUMBER_BITS | number;
            write!(&mut self.value[..STAMP_BYTES], "{stamp:016x}").expect("a stamp fits");
            take(self.value);
        }
    }
}

/// What follows the stamp in a value of this size.
pub fn filler(record_bytes: u64) -> String {
    (STAMP_BYTES as u64..record_bytes).map(|_| fastrand::alphabetic()).collect()
}

impl Workload {
    pub fn new(shape: Shape) -> Self {
        Self { filler: filler(shape.record_bytes), shape }
    }

    /// Requests are dealt out in turn, so all partitions are used however few the writers.
    fn partition(&self, writer: u32, request: u64) -> u32 {
        let turn = u64::from(writer) + request * u64::from(self.shape.writers);
        (turn % u64::from(self.shape.partitions)) as u32
    }

    /// A value that lacks only its stamp.
    pub fn blank_value(&self) -> Vec<u8> {
        [&[0; STAMP_BYTES], self.filler.as_bytes()].concat()
    }

    /// `value` comes from [`Self::blank_value`], and may be used again.
    pub fn request<'a>(&'a self, writer: u32, number: u64, value: &'a mut [u8]) -> Request<'a> {
        Request { workload: self, writer, number, value }
    }

    /// Checks that the topic holds each acknowledged record once, whole, in its place and order.
    pub fn read_back(&self, client: &Client, topic_path: &str, requests: &[u64]) -> Result<()> {
        let mut found = 0;
        for partition in 0..self.shape.partitions {
            let mut least_next = vec![0; requests.len()];
            let mut offset = 0;
            loop {
                let query = format!("offset={offset}&max_records=10000&values=text");
                let path = format!("{topic_path}/partitions/{partition}/records?{query}");
                let page = client.get_lines(&path)?;
                for line in page.lines() {
                    let record: Record = client::parse(line)?;
                    self.check(&record.value()?, partition, requests, &mut least_next).ok_or_else(
                        || {
                            failure!(
                                "partition {partition} holds a wrong record after offset {offset}"
                            )
                        },
                    )?;
                    found += 1;
                }
                if std::mem::replace(&mut offset, page.next_offset()?) == offset {
                    break;
                }
            }
        }
        let acknowledged = requests.iter().sum::<u64>() * u64::from(self.shape.batch);
        if found != acknowledged {
            return Err(failure!(
                "{acknowledged} records were acknowledged, but {found} read back"
            ));
        }
        Ok(())
    }

    /// `least_next` is, for each writer, the lowest number that may still come in this partition.
    fn check(
        &self,
        value: &[u8],
        partition: u32,
        requests: &[u64],
        least_next: &mut [u64],
    ) -> Option<()> {
        let stamp = std::str::from_utf8(value.strip_suffix(self.filler.as_bytes())?).ok()?;
        let stamp = u64::from_str_radix(stamp, 16).ok().filter(|_| stamp.len() == STAMP_BYTES)?;
        let (writer, number) = ((stamp >> NUMBER_BITS) as usize, stamp % (1 << NUMBER_BITS));
        let request = number / u64::from(self.shape.batch);
        let is_right = request < *requests.get(writer)?
            && number >= least_next[writer]
            && self.partition(writer as u32, request) == partition;
        is_right.then(|| least_next[writer] = number + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_back_notices_each_kind_of_wrong_record() {
        let shape = Shape {
            protocol: Protocol::Http,
            idempotent: false,
            durability: "os".into(),
            writers: 2,
            partitions: 2,
            record_bytes: 20,
            batch: 1,
        };
        let workload = Workload::new(shape);
        let mut least_next = [0, 0];
        let mut accepts = |stamp: &str, filler: &str| {
            let value = format!("{stamp}{filler}");
            workload.check(value.as_bytes(), 1, &[3, 3], &mut least_next).is_some()
        };
        let filler = &workload.filler;
        assert!(accepts("0001000000000001", filler));
        assert!(!accepts("0001000000000001", filler), "repeated");
        assert!(!accepts("0001000000000000", filler), "out of order");
        assert!(!accepts("0001000000000002", "1234"), "changed");
        assert!(!accepts("0001000000000003", filler), "never sent");
        assert!(!accepts("0000000000000002", filler), "in the wrong partition");
        assert!(!accepts("0002000000000000", filler), "from no writer");
    }
}
