//! Record batches as we write them, as others wrote them, and as nobody should.

mod edits;
mod hostile;
mod others;
mod round_trip;
mod units;

use bytes::BytesMut;
use lowwater_record::{Batch, BatchBuilder, Compression, Header, Record, Timestamp};

const LIMIT: usize = 1 << 24;

type Field = Option<Vec<u8>>;

/// A record that owns its bytes, so that it can be compared.
#[derive(Clone, Debug, PartialEq)]
struct Owned {
    offset: u64,
    timestamp: i64,
    key: Field,
    value: Field,
    headers: Vec<(Vec<u8>, Field)>,
}

impl From<Record<'_>> for Owned {
    fn from(record: Record<'_>) -> Self {
        let field = |bytes: Option<&[u8]>| bytes.map(<[u8]>::to_vec);
        Self {
            offset: record.offset.0,
            timestamp: record.timestamp.0,
            key: field(record.key),
            value: field(record.value),
            headers: record.headers().map(|it| (it.key.to_vec(), field(it.value))).collect(),
        }
    }
}

/// Null, empty and long fields, repeated header keys, and times in no order.
fn random_records(rng: &mut fastrand::Rng, count: u64) -> Vec<Owned> {
    let field = |rng: &mut fastrand::Rng| {
        let len = [None, Some(0), Some(rng.usize(..10)), Some(rng.usize(..300))][rng.usize(..4)];
        len.map(|len| (0..len).map(|_| rng.u8(..4)).collect())
    };
    let record = |offset| Owned {
        offset,
        timestamp: [rng.i64(..), rng.i64(-1..5000), i64::MIN, i64::MAX][rng.usize(..4)],
        key: field(rng),
        value: field(rng),
        headers: (0..rng.u8(..4)).map(|_| (vec![b'h'; rng.usize(..2)], field(rng))).collect(),
    };
    (0..count).map(record).collect()
}

/// Also checks that the builder foresaw the size.
fn build(records: &[Owned], compression: Compression) -> BytesMut {
    let mut builder = BatchBuilder::with_capacity(0);
    builder.producer(7, 3, 40, true);
    let mut foreseen = lowwater_record::HEADER_BYTES;
    for Owned { timestamp, key, value, headers, .. } in records {
        let headers: Vec<_> =
            headers.iter().map(|(key, value)| Header { key, value: value.as_deref() }).collect();
        let (timestamp, key, value) = (Timestamp(*timestamp), key.as_deref(), value.as_deref());
        foreseen = builder.size_with(timestamp, key, value, &headers);
        builder.push(timestamp, key, value, &headers);
    }
    assert_eq!(builder.len(), records.len());
    let batch = builder.finish(compression);
    let decoded_bytes = Batch::parse(&batch).unwrap().decode(LIMIT).unwrap().decoded_bytes();
    assert_eq!(foreseen, lowwater_record::HEADER_BYTES + decoded_bytes);
    batch
}

fn read(batch: &[u8]) -> Vec<Owned> {
    Batch::parse(batch).unwrap().decode(LIMIT).unwrap().iter().map(Owned::from).collect()
}

fn sample(count: u64) -> Vec<Owned> {
    random_records(&mut fastrand::Rng::with_seed(count), count)
}
