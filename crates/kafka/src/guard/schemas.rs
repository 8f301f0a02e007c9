//! The layout of each request, from the lowest version that is served to the highest of Kafka 3.9.

use kafka_protocol::messages::ApiKey;

use self::Field::{Blob, Each, Fixed, List, Since, Str, Struct, Tag, Until};

/// The layout of a field, as far as lengths go.
#[derive(Clone, Copy, Debug)]
pub(super) enum Field {
    /// Numbers and ids that take this many bytes together.
    Fixed(usize),
    Str,
    Blob,
    /// An array of structures.
    Each(&'static [Field]),
    /// An array of plain values.
    List(&'static Field),
    /// Fields that exist from this version on.
    Since(i16, &'static [Field]),
    /// Fields that exist up to this version.
    Until(i16, &'static [Field]),
    /// A structure within a tagged field.
    Struct(&'static [Field]),
    /// A tagged field that the decoder knows, and the version that brought it. The decoder reads
    /// such a field without regard to its stated size, so here the two must agree.
    Tag(u32, i16, &'static Field),
}

const BOOL: Field = Fixed(1);
const I8: Field = Fixed(1);
const I16: Field = Fixed(2);
const I32: Field = Fixed(4);
const I64: Field = Fixed(8);
const UUID: Field = Fixed(16);
const STRINGS: Field = List(&Str);
const I32S: Field = List(&I32);
/// Topics by name, each with partition numbers.
const PARTITIONS: Field = Each(&[Str, I32S]);
/// A transactional id, a producer id and its epoch.
const PRODUCER: Field = Since(0, &[Str, I64, I16]);

const FETCH_TOPIC: Field = Since(0, &[Until(12, &[Str]), Since(13, &[UUID])]);
const FETCH_PARTITIONS: Field = Each(&[
    I32,
    Since(9, &[I32]),
    I64,
    Since(12, &[I32]),
    Since(5, &[I64]),
    I32,
    Tag(0, 17, &UUID),
]);

#[rustfmt::skip] // A call a line reads as the table that it is.
pub(super) fn of(key: ApiKey) -> Option<&'static [Field]> {
    use ApiKey::*;
    Some(match key {
        Produce => &[Since(3, &[Str]), I16, I32, Each(&[Str, Each(&[I32, Blob])])],
        Fetch => &[
            Until(14, &[I32]), I32, I32, I32, I8, Since(7, &[I32, I32]),
            Each(&[FETCH_TOPIC, FETCH_PARTITIONS]), Since(7, &[Each(&[FETCH_TOPIC, I32S])]),
            Since(11, &[Str]), Tag(0, 12, &Str), Tag(1, 15, &Struct(&[I32, I64])),
        ],
        ListOffsets => &[I32, Since(2, &[I8]), Each(&[Str, Each(&[I32, Since(4, &[I32]), I64])])],
        Metadata => &[
            Each(&[Since(10, &[UUID]), Str]), Since(4, &[BOOL]),
            Since(8, &[Until(10, &[BOOL]), BOOL]),
        ],
        ApiVersions => &[Since(3, &[Str, Str])],
        InitProducerId => &[Str, I32, Since(3, &[I64, I16])],
        OffsetForLeaderEpoch => &[Since(3, &[I32]), Each(&[Str, Each(&[I32, I32, I32])])],

        SaslHandshake => &[Str],
        SaslAuthenticate => &[Blob],

        FindCoordinator => &[Until(3, &[Str]), Since(1, &[I8]), Since(4, &[STRINGS])],
        JoinGroup => &[
            Str, I32, Since(1, &[I32]), Str, Since(5, &[Str]), Str, Each(&[Str, Blob]),
            Since(8, &[Str]),
        ],
        SyncGroup => &[Str, I32, Str, Since(3, &[Str]), Since(5, &[Str, Str]), Each(&[Str, Blob])],
        Heartbeat => &[Str, I32, Str, Since(3, &[Str])],
        LeaveGroup => &[Str, Until(2, &[Str]), Since(3, &[Each(&[Str, Str, Since(5, &[Str])])])],
        OffsetCommit => &[
            Str, Since(1, &[I32, Str]), Since(7, &[Str]), Since(2, &[Until(4, &[I64])]),
            Each(&[Str, Each(&[I32, I64, Since(6, &[I32]), Since(1, &[Until(1, &[I64])]), Str])]),
        ],
        OffsetFetch => &[
            Until(7, &[Str, PARTITIONS]),
            Since(8, &[Each(&[Str, Since(9, &[Str, I32]), PARTITIONS])]), Since(7, &[BOOL]),
        ],
        OffsetDelete => &[Str, Each(&[Str, Each(&[I32])])],
        ListGroups => &[Since(4, &[STRINGS]), Since(5, &[STRINGS])],
        DescribeGroups => &[STRINGS, Since(3, &[BOOL])],
        DeleteGroups => &[STRINGS],

        CreateTopics => &[Each(&[Str, I32, I16, Each(&[I32, I32S]), Each(&[Str, Str])]), I32, BOOL],
        DeleteTopics => &[Since(6, &[Each(&[Str, UUID])]), Until(5, &[STRINGS]), I32],
        CreatePartitions => &[Each(&[Str, I32, Each(&[I32S])]), I32, BOOL],
        DeleteRecords => &[Each(&[Str, Each(&[I32, I64])]), I32],
        DescribeConfigs => &[Each(&[I8, Str, STRINGS]), BOOL, Since(3, &[BOOL])],
        AlterConfigs => &[Each(&[I8, Str, Each(&[Str, Str])]), BOOL],
        IncrementalAlterConfigs => &[Each(&[I8, Str, Each(&[Str, I8, Str])]), BOOL],
        DescribeCluster => &[BOOL, Since(1, &[I8])],
        DescribeLogDirs => &[PARTITIONS],
        AlterPartitionReassignments => &[I32, Each(&[Str, Each(&[I32, I32S])])],
        ListPartitionReassignments => &[I32, PARTITIONS],

        AddPartitionsToTxn => &[
            Since(4, &[Each(&[PRODUCER, BOOL, PARTITIONS])]), Until(3, &[PRODUCER, PARTITIONS]),
        ],
        AddOffsetsToTxn => &[PRODUCER, Str],
        EndTxn => &[PRODUCER, BOOL],
        TxnOffsetCommit => &[
            Str, Str, I64, I16, Since(3, &[I32, Str, Str]),
            Each(&[Str, Each(&[I32, I64, Since(2, &[I32]), Str])]),
        ],
        DescribeProducers => &[PARTITIONS],
        DescribeTransactions => &[STRINGS],
        ListTransactions => &[STRINGS, List(&I64), Since(1, &[I64])],
        _ => return None,
    })
}
