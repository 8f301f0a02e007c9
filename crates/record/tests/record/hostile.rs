//! Bad bytes are refused by name, within bounded memory, and never cause a panic.

use lowwater_record::{
    Batch, BatchBuilder, BatchError, BatchHeader, Compression, HEADER_BYTES, Timestamp, rewrite,
    set_max_timestamp,
};

use crate::{LIMIT, Owned, build, random_records, read, sample};

/// One record: no key, no value, no header, at offset delta 0.
const RECORD: &[u8] = &[12, 0, 0, 0, 1, 1, 0];

fn decode(batch: &[u8], max_bytes: usize) -> Result<usize, BatchError> {
    Ok(Batch::parse(batch)?.decode(max_bytes)?.len())
}

/// Gives tampered bytes the length and the checksum that a hostile client would.
fn reseal(batch: &mut [u8]) {
    let length = batch.len() as u32 - 12;
    batch[8..12].copy_from_slice(&length.to_be_bytes());
    set_max_timestamp(batch, Timestamp(0));
}

fn forge(codec: Compression, record_count: u64, body: &[u8]) -> Vec<u8> {
    let mut batch = [&build(&sample(record_count), codec)[..HEADER_BYTES], body].concat();
    reseal(&mut batch);
    batch
}

#[test]
fn each_fault_of_a_header_has_its_own_error() {
    let good = forge(Compression::None, 1, RECORD);
    let with = |at: usize, byte| {
        let mut batch = good.clone();
        batch[at] = byte;
        decode(&batch, LIMIT).unwrap_err()
    };
    assert_eq!(decode(&good, LIMIT), Ok(1));
    assert_eq!(with(16, 1), BatchError::Magic(1));
    assert_eq!(with(22, 5), BatchError::UnknownCodec(5));
    assert!(matches!(with(HEADER_BYTES, 0), BatchError::Checksum { .. }));
    for (at, byte, name) in [
        (0, 0x80, "base offset"),
        (8, 0x80, "length"),
        (11, 48, "length"),
        (23, 0x80, "last offset delta"),
        (57, 0x80, "record count"),
        (60, 2, "record count"),
    ] {
        assert!(
            matches!(with(at, byte), BatchError::MalformedHeader { field, .. } if field == name)
        );
    }
    for len in 0..good.len() {
        assert!(matches!(decode(&good[..len], LIMIT), Err(BatchError::Truncated { .. })), "{len}");
    }
    assert_eq!(BatchHeader::parse(&[0; 26]), Err(BatchError::Magic(0)));
}

#[test]
fn records_that_contradict_their_batch_are_refused() {
    let twice = [RECORD, RECORD].concat();
    let cases: [(&str, u64, &[u8], u32); 8] = [
        ("too few", 2, RECORD, 1),
        ("too many", 1, &twice, 1),
        ("a repeated offset", 2, &twice, 1),
        ("an offset past the last", 1, &[12, 0, 0, 2, 1, 1, 0], 0),
        ("a key longer than its record", 1, &[12, 0, 0, 0, 100, 1, 0], 0),
        ("a null header key", 1, &[16, 0, 0, 0, 1, 1, 2, 1, 1], 0),
        ("two billion headers", 1, &[20, 0, 0, 0, 1, 1, 0xfe, 0xff, 0xff, 0xff, 0x0f], 0),
        ("a spare byte", 1, &[14, 0, 0, 0, 1, 1, 0, 0], 0),
    ];
    for (case, count, body, at) in cases {
        let error = decode(&forge(Compression::None, count, body), LIMIT).unwrap_err();
        assert!(
            matches!(error, BatchError::MalformedRecords { index, .. } if index == at),
            "{case}"
        );
    }
}

#[test]
fn every_codec_stops_exactly_at_the_limit() {
    for codec in Compression::ALL {
        let mut builder = BatchBuilder::with_capacity(0);
        let zeros = vec![0; 1 << 20];
        let size = builder.size_with(Timestamp(0), None, Some(&zeros), &[]) - HEADER_BYTES;
        builder.push(Timestamp(0), None, Some(&zeros), &[]);
        let batch = builder.finish(codec);
        assert_eq!([size, usize::MAX].map(|limit| decode(&batch, limit)), [Ok(1), Ok(1)]);
        for max_bytes in [0, size - 1] {
            assert_eq!(decode(&batch, max_bytes), Err(BatchError::TooLarge { max_bytes }));
        }
    }
}

#[test]
fn snappy_is_not_believed_about_its_length() {
    let four_gibibytes = forge(Compression::Snappy, 1, &[0xff, 0xff, 0xff, 0xff, 0x0f, 0, 0]);
    let error = decode(&four_gibibytes, usize::MAX).unwrap_err();
    assert!(error.to_string().contains("claims more bytes"), "{error}");
}

#[test]
fn a_compressed_stream_that_is_cut_short_or_followed_by_junk_is_refused() {
    for codec in Compression::ALL {
        let body = build(&sample(3), codec).split_off(HEADER_BYTES);
        for len in 0..body.len() {
            assert!(decode(&forge(codec, 3, &body[..len]), LIMIT).is_err(), "{codec:?} at {len}");
        }
        let padded = forge(codec, 3, &[&body[..], b"junk"].concat());
        assert!(decode(&padded, LIMIT).is_err(), "{codec:?}");
    }
}

#[test]
fn lz4_that_java_cannot_read_is_refused() {
    use lz4_flex::frame::{BlockMode, FrameEncoder, FrameInfo};
    let decoded = [BlockMode::Independent, BlockMode::Linked].map(|mode| {
        let mut encoder =
            FrameEncoder::with_frame_info(FrameInfo::new().block_mode(mode), Vec::new());
        std::io::Write::write_all(&mut encoder, RECORD).unwrap();
        decode(&forge(Compression::Lz4, 1, &encoder.finish().unwrap()), LIMIT)
    });
    assert!(matches!(decoded, [Ok(1), Err(BatchError::Decompression { .. })]), "{decoded:?}");
}

#[test]
fn a_mutated_batch_is_refused_or_wholly_usable() {
    let (mut refused, mut accepted) = (0, 0);
    for seed in 0..200 {
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let good = build(&random_records(&mut rng, 4), Compression::ALL[seed as usize % 5]);
        for _ in 0..100 {
            let mut bytes = good.to_vec();
            for _ in 0..rng.u8(1..4) {
                let at = rng.usize(..bytes.len());
                bytes[at] = [rng.u8(..), 0, 0x7f, 0xff, bytes[at] ^ 1][rng.usize(..5)];
            }
            if rng.u8(..10) > 0 {
                reseal(&mut bytes);
            }
            let decoded = Batch::parse(&bytes).and_then(|it| Ok((it, it.decode(LIMIT)?)));
            let Ok((batch, records)) = decoded else {
                refused += 1;
                continue;
            };
            accepted += 1;
            let owned: Vec<Owned> = records.iter().map(Owned::from).collect();
            assert_eq!(owned.len(), records.len());
            assert!(batch.marker().is_none() || batch.header().is_control);
            assert_eq!(read(&rewrite(batch.header(), &records, Compression::None)), owned);
        }
    }
    assert!(refused > 1000 && accepted > 1000, "{refused} refused, {accepted} accepted");
}
