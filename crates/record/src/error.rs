//! Why bytes are not a batch. The caller knows where they came from, and adds the remedy.

use crate::Compression;

/// A fault in a record batch.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BatchError {
    /// The bytes end before the batch does.
    #[error("the batch is cut short: it needs {needed} bytes and has {found}")]
    Truncated { needed: usize, found: usize },
    /// The batch is in another format, such as those before Kafka 0.11.
    #[error(
        "message format (magic) {0} is not supported; only format 2, of Kafka 0.11 and later, is"
    )]
    Magic(i8),
    /// The bytes differ from those that the checksum was made of.
    #[error("the batch's CRC-32C is {computed:#010x}, but its header says {stored:#010x}")]
    Checksum { stored: u32, computed: u32 },
    /// The attributes name a codec that Kafka does not define.
    #[error(
        "compression codec {0} is unknown; the known ones are none, gzip, snappy, lz4 and zstd"
    )]
    UnknownCodec(u8),
    /// A field of the header has an impossible value.
    #[error("the batch's {field} cannot be {value}")]
    MalformedHeader { field: &'static str, value: i64 },
    /// The codec refused the compressed records.
    #[error("the batch's records are not valid {}: {fault}", codec.name())]
    Decompression { codec: Compression, fault: String },
    /// The records do not follow the format, or contradict the header. `index` counts from 0.
    #[error("record {index} of the batch is malformed: {fault}")]
    MalformedRecords { index: u32, fault: &'static str },
    /// The records take more room than the caller allows.
    #[error("the batch's records take more than {max_bytes} bytes when decompressed")]
    TooLarge { max_bytes: usize },
}
