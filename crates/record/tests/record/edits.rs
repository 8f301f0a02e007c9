//! Changing a batch: in place, or by writing it again.

use lowwater_record::{
    Batch, BatchHeader, Compression, HEADER_BYTES, Offset, Timestamp, place, rewrite,
    set_max_timestamp, stamp_append_time,
};

use crate::{LIMIT, build, read, sample};

fn header_of(batch: &[u8]) -> BatchHeader {
    *Batch::parse(batch).unwrap().header()
}

#[test]
fn edits_in_place_leave_a_valid_batch_and_spare_what_follows() {
    let batch = build(&sample(3), Compression::Gzip);
    let mut log = [&batch[..], b"next"].concat();
    let fields =
        |log: &[u8]| -> Vec<_> { read(log).iter().map(|it| (it.offset, it.timestamp)).collect() };

    place(&mut log, Offset(100), 4);
    assert_eq!(header_of(&log).leader_epoch, 4);
    let placed = fields(&log);
    set_max_timestamp(&mut log, Timestamp(8));
    assert_eq!((header_of(&log).max_timestamp, fields(&log)), (Timestamp(8), placed));
    stamp_append_time(&mut log, Timestamp(9));
    assert_eq!(fields(&log), [(100, 9), (101, 9), (102, 9)]);
    assert!(log.ends_with(b"next"));
}

#[test]
fn a_rewritten_batch_keeps_its_range_its_producer_and_each_records_offset() {
    for is_stamped in [false, true] {
        let mut batch = build(&sample(200), Compression::Snappy);
        place(&mut batch, Offset(1000), 4);
        if is_stamped {
            stamp_append_time(&mut batch, Timestamp(77));
        }
        let before = header_of(&batch);
        let records = Batch::parse(&batch).unwrap().decode(LIMIT).unwrap();
        let kept: Vec<_> = read(&batch).into_iter().skip(1).step_by(7).collect();
        for compression in Compression::ALL {
            let after = rewrite(&before, records.iter().skip(1).step_by(7), compression);
            assert_eq!(read(&after), kept);
            let expected = BatchHeader {
                size: after.len(),
                compression,
                record_count: kept.len() as u32,
                base_timestamp: Timestamp(kept[0].timestamp),
                max_timestamp: Timestamp(kept.iter().map(|it| it.timestamp).max().unwrap()),
                ..before
            };
            assert_eq!(header_of(&after), expected);
        }
    }
}

#[test]
fn a_batch_can_be_emptied() {
    let before = header_of(&build(&sample(5), Compression::Zstd));
    let after = rewrite(&before, [], Compression::Zstd);
    let compression = Compression::None;
    let expected = BatchHeader { size: HEADER_BYTES, compression, record_count: 0, ..before };
    assert_eq!((header_of(&after), read(&after)), (expected, Vec::new()));
}

#[test]
fn a_delete_horizon_outlives_a_rewrite_and_moves_no_timestamp() {
    let batch = build(&sample(5), Compression::None);
    let horizon = Timestamp(123_456);
    let marked =
        BatchHeader { has_delete_horizon: true, base_timestamp: horizon, ..header_of(&batch) };
    let records = Batch::parse(&batch).unwrap().decode(LIMIT).unwrap();
    let after = rewrite(&marked, &records, Compression::None);
    assert_eq!(header_of(&after), BatchHeader { size: after.len(), ..marked });
    assert_eq!(read(&after), sample(5));
}
