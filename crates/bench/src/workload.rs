//! What the writers send, and the check that the broker kept exactly that.
//!
//! A value is a stamp (the writer in 4 hex digits, its record's number in 12), then random letters.

use std::fmt;
use std::time::Duration;

use lowwater_command::output::count;
use serde::Serialize;

use super::driver::Protocol;

pub const STAMP_BYTES: usize = 16;
const NUMBER_BITS: u32 = 48;

/// How long a topic that keeps house keeps its records, and how many keys they have.
pub const RETENTION: Duration = Duration::from_secs(30);
const KEY_BITS: u32 = 18;
/// Its settings, which mean the same to Kafka.
pub const HOUSEKEEPING: [(&str, &str); 3] = [
    ("cleanup.policy", "compact,delete"),
    ("retention.ms", "30000"),
    ("segment.bytes", "67108864"),
];

#[derive(Clone, Serialize)]
pub struct Shape {
    pub protocol: Protocol,
    pub idempotent: bool,
    pub durability: String,
    pub writers: u32,
    pub partitions: u32,
    pub record_bytes: u64,
    /// Records in a batch.
    pub batch: u32,
    /// Batches in a request, each for another partition.
    pub batches: u32,
    /// Records offered a second. Without it, each writer sends as soon as it is answered.
    pub rate: Option<u32>,
    /// Whether records have keys, and the topic rolls, expires and compacts them meanwhile.
    pub keeps_house: bool,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            protocol: Protocol::Http,
            idempotent: false,
            durability: "fsync".into(),
            writers: 1,
            partitions: 1,
            record_bytes: 100,
            batch: 1,
            batches: 1,
            rate: None,
            keeps_house: false,
        }
    }
}

impl Shape {
    pub fn records_a_request(&self) -> u64 {
        u64::from(self.batch) * u64::from(self.batches)
    }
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

/// The batches of one request, for a driver to encode.
pub struct Request<'a>(Batch<'a>);

/// Records for one partition.
pub struct Batch<'a> {
    workload: &'a Workload,
    writer: u32,
    /// How many batches the writer sent before it.
    number: u64,
    /// Stamped anew for each record.
    value: &'a mut [u8],
}

impl Request<'_> {
    pub fn batches(&self) -> u32 {
        self.0.workload.shape.batches
    }

    pub fn keeps_house(&self) -> bool {
        self.0.workload.shape.keeps_house
    }

    pub fn for_each_batch(self, mut take: impl FnMut(Batch<'_>)) {
        let numbers = self.0.number..self.0.number + u64::from(self.batches());
        let Batch { workload, writer, value, .. } = self.0;
        numbers.for_each(|number| take(Batch { workload, writer, number, value }));
    }
}

impl Batch<'_> {
    pub fn partition(&self) -> u32 {
        self.workload.partition(self.writer, self.number)
    }

    /// The size of all the values, with `overhead` more bytes for each.
    pub fn bytes(&self, overhead: usize) -> usize {
        (self.value.len() + overhead) * self.workload.shape.batch as usize
    }

    /// Keys and values are ASCII letters and digits, so they need no escaping.
    pub fn for_each_record(self, mut take: impl FnMut(Option<&[u8]>, &[u8])) {
        let Shape { batch, keeps_house, .. } = self.workload.shape;
        for number in self.number * u64::from(batch)..(self.number + 1) * u64::from(batch) {
            let stamp = u64::from(self.writer) << NUMBER_BITS | number;
            self.value[..STAMP_BYTES].copy_from_slice(&hex(stamp));
            let key = keeps_house.then(|| hex(fastrand::u64(..1 << KEY_BITS)));
            take(key.as_ref().map(|key| &key[..]), self.value);
        }
    }
}

fn hex(number: u64) -> [u8; STAMP_BYTES] {
    std::array::from_fn(|at| b"0123456789abcdef"[(number >> (60 - 4 * at)) as usize % 16])
}

/// What follows the stamp in a value of this size.
pub fn filler(record_bytes: u64) -> String {
    (STAMP_BYTES as u64..record_bytes).map(|_| fastrand::alphabetic()).collect()
}

impl Workload {
    pub fn new(shape: Shape) -> Self {
        Self { filler: filler(shape.record_bytes), shape }
    }

    /// Batches are dealt out in turn, so all partitions are used however few the writers.
    fn partition(&self, writer: u32, batch: u64) -> u32 {
        let turn = u64::from(writer) + batch * u64::from(self.shape.writers);
        (turn % u64::from(self.shape.partitions)) as u32
    }

    /// A value that lacks only its stamp.
    pub fn blank_value(&self) -> Vec<u8> {
        [&[0; STAMP_BYTES], self.filler.as_bytes()].concat()
    }

    /// `value` comes from [`Self::blank_value`], and may be used again.
    pub fn request<'a>(&'a self, writer: u32, number: u64, value: &'a mut [u8]) -> Request<'a> {
        let number = number * u64::from(self.shape.batches);
        Request(Batch { workload: self, writer, number, value })
    }

    /// What checks the values of one partition, in their order.
    pub fn checker(&self, partition: u32) -> Checker<'_> {
        Checker { workload: self, partition, least_next: vec![0; self.shape.writers as usize] }
    }
}

pub struct Checker<'a> {
    workload: &'a Workload,
    partition: u32,
    /// For each writer, the lowest number that may still come in this partition.
    least_next: Vec<u64>,
}

impl Checker<'_> {
    /// The writer and the request that sent a value, if it is whole, and in its place and order.
    pub fn origin(&mut self, value: &[u8]) -> Option<(usize, u64)> {
        let Workload { shape, filler } = self.workload;
        let stamp = str::from_utf8(value.strip_suffix(filler.as_bytes())?).ok()?;
        let stamp = u64::from_str_radix(stamp, 16).ok().filter(|_| stamp.len() == STAMP_BYTES)?;
        let (writer, number) = ((stamp >> NUMBER_BITS) as usize, stamp % (1 << NUMBER_BITS));
        let least_next = self.least_next.get_mut(writer).filter(|least| number >= **least)?;
        *least_next = number + 1;
        let partition = self.workload.partition(writer as u32, number / u64::from(shape.batch));
        (partition == self.partition).then_some((writer, number / shape.records_a_request()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_back_notices_each_kind_of_wrong_record() {
        let shape = Shape { writers: 2, partitions: 2, record_bytes: 20, ..Shape::default() };
        let workload = Workload::new(shape);
        let mut checker = workload.checker(1);
        let mut origin =
            |stamp: &str, filler: &str| checker.origin(&[stamp, filler].concat().into_bytes());
        let filler = &workload.filler;
        assert_eq!(origin("0001000000000001", filler), Some((1, 1)));
        assert_eq!(origin("0001000000000001", filler), None, "repeated");
        assert_eq!(origin("0001000000000000", filler), None, "out of order");
        assert_eq!(origin("0001000000000002", "1234"), None, "changed");
        assert_eq!(origin("0000000000000002", filler), None, "in the wrong partition");
        assert_eq!(origin("0002000000000000", filler), None, "from no writer");
    }
}
