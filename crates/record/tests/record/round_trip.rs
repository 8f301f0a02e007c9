//! What is built reads back the same.

use lowwater_record::{
    Batch, BatchError, Compression, HEADER_BYTES, Marker, Timestamp, batches, decode_shared,
    marker_batch,
};

use crate::{LIMIT, Owned, build, read, sample};

#[test]
fn every_codec_gives_back_the_same_records() {
    // 2,000 records span several snappy and lz4 blocks.
    for records in [1, 2, 65, 2000].map(sample) {
        for codec in Compression::ALL {
            let batch = build(&records, codec);
            assert_eq!(read(&batch), records, "{codec:?}");
            let header = *Batch::parse(&batch).unwrap().header();
            assert_eq!((header.compression, header.size), (codec, batch.len()));
            assert_eq!(header.next_offset().0, records.len() as u64);
            assert_eq!(Some(header.max_timestamp.0), records.iter().map(|it| it.timestamp).max());
            let producer = (header.producer_id, header.producer_epoch, header.base_sequence);
            assert_eq!((producer, header.is_transactional), ((7, 3, 40), true));

            let shared = decode_shared(batch.freeze(), LIMIT).unwrap();
            assert_eq!(shared.iter().map(Owned::from).collect::<Vec<_>>(), records);
            assert_eq!(shared.iter().map(|it| it.size()).sum::<usize>(), shared.decoded_bytes());
        }
    }
}

#[test]
fn uncompressed_records_are_not_copied() {
    let batch = build(&sample(20), Compression::None).freeze();
    let borrowed = Batch::parse(&batch).unwrap().decode(LIMIT).unwrap();
    let shared = decode_shared(batch.clone(), LIMIT).unwrap();
    let shared = std::thread::spawn(|| shared).join().unwrap();
    for records in [borrowed, shared] {
        let value = records.iter().find_map(|it| it.value.filter(|it| !it.is_empty())).unwrap();
        assert!(batch.as_ptr_range().contains(&value.as_ptr()));
    }
}

#[test]
fn snappy_and_lz4_are_framed_as_java_reads_them() {
    let records = sample(2000);
    let snappy = build(&records, Compression::Snappy);
    assert!(snappy[HEADER_BYTES..].starts_with(b"\x82SNAPPY\0\0\0\0\x01\0\0\0\x01"));
    // The magic number; version 1 with independent blocks; 64 KiB blocks; their checksum.
    let lz4 = build(&records, Compression::Lz4);
    assert!(lz4[HEADER_BYTES..].starts_with(&[0x04, 0x22, 0x4d, 0x18, 0x60, 0x40, 0x82]));
}

#[test]
fn batches_are_walked_until_the_first_fault() {
    let (first, second) =
        (build(&sample(1), Compression::None), build(&sample(2), Compression::Lz4));
    let log = [&first[..], &second[..], &first[..HEADER_BYTES]].concat();
    let found: Vec<_> = batches(&log).map(|batch| batch.map(|batch| batch.bytes())).collect();
    let cut = BatchError::Truncated { needed: first.len(), found: HEADER_BYTES };
    assert_eq!(found, [Ok(&first[..]), Ok(&second[..]), Err(cut)]);
    assert_eq!(batches(&[]).count(), 0);
}

#[test]
fn only_a_control_batch_has_a_marker() {
    for marker in [Marker::Abort, Marker::Commit] {
        let bytes = marker_batch(9, 2, marker, 5, Timestamp(1000));
        assert_eq!(Batch::parse(&bytes).unwrap().marker(), Some(marker));
        let lookalike = build(&read(&bytes), Compression::None);
        assert_eq!(Batch::parse(&lookalike).unwrap().marker(), None);
    }
}
