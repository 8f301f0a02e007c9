//! Offsets, timestamps and the partitioner.

use std::time::Duration;

use lowwater_record::{Offset, Timestamp, partition_for_key};

#[test]
fn a_key_goes_where_the_java_client_sends_it() {
    // What Kafka's `Utils.murmur2` returns.
    for (key, hash) in [
        ("", 275_646_681),
        ("21", -973_932_308),
        ("abc", 479_470_107),
        ("foobar", -790_332_482),
        ("a-little-bit-long-string", -985_981_536),
        ("a-little-bit-longer-string", -1_486_304_829),
    ] {
        for partitions in [1, 12, 1 << 31] {
            let expected = (hash & i32::MAX) as u32 % partitions;
            assert_eq!(partition_for_key(key.as_bytes(), partitions), expected, "{key}");
        }
    }
}

#[test]
fn arithmetic_saturates() {
    assert_eq!([Offset(1) + 2, Offset(1) + u64::MAX], [Offset(3), Offset(u64::MAX)]);
    assert_eq!([Offset(5).distance_from(Offset(2)), Offset(2).distance_from(Offset(5))], [3, 0]);
    let (earliest, latest) = (Timestamp(i64::MIN), Timestamp(i64::MAX));
    assert_eq!([Timestamp(5) - Duration::MAX, Timestamp(5) + Duration::MAX], [earliest, latest]);
    assert_eq!(Timestamp(5) - Duration::from_secs(1), Timestamp(-995));
    assert_eq!(latest.since(earliest), Duration::from_millis(u64::MAX));
    assert_eq!(earliest.since(latest), Duration::ZERO);
}
