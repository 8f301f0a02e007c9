//! The input is a record batch, whose length and checksum are then put right. Records that decode
//! must come through a rewrite unchanged.

#![no_main]

use lowwater_fuzz::sample_batch;
use lowwater_record::*;

const MAX_BYTES: usize = 1 << 20;

libfuzzer_sys::fuzz_target!(init: lowwater_fuzz::write_seeds(seeds), |input: &[u8]| check(input));

fn check(input: &[u8]) {
    batches(input).for_each(drop);
    if input.len() < HEADER_BYTES {
        return;
    }
    let mut bytes = input.to_vec();
    bytes[8..12].copy_from_slice(&(input.len() as u32 - 12).to_be_bytes());
    bytes[17..21].copy_from_slice(&crc_fast::crc32_iscsi(&input[21..]).to_be_bytes());
    let Ok(batch) = Batch::parse(&bytes) else { return };
    _ = batch.marker();
    let Ok(records) = batch.decode(MAX_BYTES) else { return };
    assert!(records.decoded_bytes() <= MAX_BYTES);
    assert_eq!(records.iter().count(), records.len());

    let rewritten = rewrite(batch.header(), &records, batch.header().compression);
    let again = Batch::parse(&rewritten).unwrap().decode(usize::MAX).unwrap();
    assert!(records.iter().map(contents).eq(again.iter().map(contents)));
}

fn contents(record: Record<'_>) -> impl PartialEq {
    (record.offset, record.timestamp, record.key, record.value, Vec::from_iter(record.headers()))
}

fn seeds() -> Vec<Vec<u8>> {
    let data = Compression::ALL.map(|codec| sample_batch(codec, 1, false));
    let marker = marker_batch(1, 0, Marker::Commit, 0, Timestamp(1));
    // librdkafka's snappy is one block, without the 16-byte header and the length before it.
    let framed = &data[Compression::Snappy as usize];
    let raw = [&framed[..HEADER_BYTES], &framed[HEADER_BYTES + 20..]].concat();
    data.into_iter().chain([marker]).map(Vec::from).chain([raw]).collect()
}
