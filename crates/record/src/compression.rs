//! Kafka's four codecs, each framed as the Java client frames it.
//!
//! Output grows as it is produced, up to the caller's limit, and never by what the input merely
//! claims. A codec's own working memory is at most about as much again.

use std::io::{self, ErrorKind, Read, Write};
use std::ops::RangeInclusive;

use bytes::{BufMut, BytesMut};
use lz4_flex::frame::{BlockMode, BlockSize, FrameDecoder, FrameEncoder, FrameInfo};
use serde::{Deserialize, Serialize};

use crate::BatchError;

/// snappy-java's magic number, its version and the oldest version that can read the stream.
const SNAPPY_HEADER: &[u8; 16] = b"\x82SNAPPY\0\0\0\0\x01\0\0\0\x01";
const SNAPPY_MAGIC_BYTES: usize = 8;
const SNAPPY_BLOCK_BYTES: usize = 32 << 10;
/// Snappy's densest element turns 3 bytes into 64.
const SNAPPY_MAX_RATIO: usize = 22;

/// The window of zstd's levels up to 19, and the largest that its decoders take by default.
const ZSTD_WINDOW_LOGS: RangeInclusive<u32> = 23..=27;
const ZSTD_WINDOW_TOO_LARGE: &str = "Frame requires too much memory for decoding";

const LZ4_FLAGS_AT: usize = 4;
const LZ4_INDEPENDENT_BLOCKS: u8 = 1 << 5;

/// How a batch's records are compressed. The numbers are those in its attributes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    #[default]
    None = 0,
    Gzip = 1,
    Snappy = 2,
    Lz4 = 3,
    Zstd = 4,
}

impl Compression {
    /// Every codec, in the order of their numbers.
    pub const ALL: [Self; 5] = [Self::None, Self::Gzip, Self::Snappy, Self::Lz4, Self::Zstd];

    /// The name that Kafka's producers know the codec by.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Gzip => "gzip",
            Self::Snappy => "snappy",
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
        }
    }

    pub(crate) fn from_id(id: u8) -> Result<Self, BatchError> {
        Self::ALL.get(usize::from(id)).copied().ok_or(BatchError::UnknownCodec(id))
    }

    /// Compresses all but the first `kept` bytes.
    pub(crate) fn compress(self, bytes: BytesMut, kept: usize) -> BytesMut {
        let encode = match self {
            Self::None => return bytes,
            Self::Gzip => write_gzip,
            Self::Snappy => write_snappy,
            Self::Lz4 => write_lz4,
            Self::Zstd => write_zstd,
        };
        let (front, input) = bytes.split_at(kept);
        let mut out = BytesMut::with_capacity(kept + input.len() / 2);
        out.extend_from_slice(front);
        encode(input, &mut out).expect("compressing into memory cannot fail");
        out
    }

    /// The plain bytes, or `None` if `input` is plain already. Either way the limit applies.
    pub(crate) fn decompress(
        self,
        input: &[u8],
        max_bytes: usize,
    ) -> Result<Option<Vec<u8>>, BatchError> {
        let too_large = BatchError::TooLarge { max_bytes };
        let output = match self {
            Self::None if input.len() > max_bytes => return Err(too_large),
            Self::None => return Ok(None),
            // Some brokers leave the codec named on a batch that compaction has emptied.
            _ if input.is_empty() => return Ok(None),
            Self::Gzip => read_capped(flate2::bufread::MultiGzDecoder::new(input), max_bytes),
            Self::Snappy => read_snappy(input, max_bytes),
            Self::Lz4 => read_lz4(input, max_bytes),
            Self::Zstd => read_zstd(input, max_bytes),
        };
        output.map(Some).map_err(|error| match error.kind() {
            ErrorKind::FileTooLarge => too_large,
            _ => BatchError::Decompression { codec: self, fault: error.to_string() },
        })
    }
}

fn read_capped(mut plain: impl Read, max_bytes: usize) -> io::Result<Vec<u8>> {
    let (mut output, most) = (Vec::new(), max_bytes.saturating_add(1));
    while output.len() < most {
        // Left to itself, the buffer would double past the limit.
        let step = output.len().max(4 << 10).min(most - output.len());
        output.reserve_exact(step);
        if plain.by_ref().take(step as u64).read_to_end(&mut output)? < step {
            return Ok(output);
        }
    }
    Err(ErrorKind::FileTooLarge.into())
}

/// A frame says how large a window to reserve, so that counts against the limit too.
fn read_zstd(input: &[u8], max_bytes: usize) -> io::Result<Vec<u8>> {
    let (least, most) = ZSTD_WINDOW_LOGS.into_inner();
    let window_log = max_bytes.max(1).ilog2().clamp(least, most);
    let mut plain = zstd::Decoder::with_buffer(input)?;
    plain.window_log_max(window_log)?;
    read_capped(plain, max_bytes).map_err(|error| {
        let wants_more = window_log < most && error.to_string() == ZSTD_WINDOW_TOO_LARGE;
        if wants_more { ErrorKind::FileTooLarge.into() } else { error }
    })
}

fn write_gzip(input: &[u8], out: &mut BytesMut) -> io::Result<()> {
    let mut encoder = flate2::write::GzEncoder::new(out.writer(), flate2::Compression::default());
    encoder.write_all(input)?;
    encoder.try_finish()
}

fn write_zstd(input: &[u8], out: &mut BytesMut) -> io::Result<()> {
    out.extend_from_slice(&zstd::bulk::compress(input, zstd::DEFAULT_COMPRESSION_LEVEL)?);
    Ok(())
}

fn write_snappy(input: &[u8], out: &mut BytesMut) -> io::Result<()> {
    out.extend_from_slice(SNAPPY_HEADER);
    let mut encoder = snap::raw::Encoder::new();
    let mut block = vec![0; snap::raw::max_compress_len(input.len().min(SNAPPY_BLOCK_BYTES))];
    for chunk in input.chunks(SNAPPY_BLOCK_BYTES) {
        let len = encoder.compress(chunk, &mut block)?;
        out.put_u32(len as u32);
        out.extend_from_slice(&block[..len]);
    }
    Ok(())
}

/// librdkafka sends one raw block; Java sends a header, then blocks that each follow a length.
fn read_snappy(input: &[u8], max_bytes: usize) -> io::Result<Vec<u8>> {
    let mut output = Vec::new();
    if !input.starts_with(&SNAPPY_HEADER[..SNAPPY_MAGIC_BYTES]) {
        read_snappy_block(input, &mut output, max_bytes)?;
        return Ok(output);
    }
    let mut rest = input.get(SNAPPY_HEADER.len()..).ok_or_else(cut_short)?;
    while !rest.is_empty() {
        let (len, after) = rest.split_first_chunk().ok_or_else(cut_short)?;
        let len = u32::from_be_bytes(*len) as usize;
        let (block, after) = after.split_at_checked(len).ok_or_else(cut_short)?;
        read_snappy_block(block, &mut output, max_bytes)?;
        rest = after;
    }
    Ok(output)
}

fn read_snappy_block(block: &[u8], output: &mut Vec<u8>, max_bytes: usize) -> io::Result<()> {
    let (start, len) = (output.len(), snap::raw::decompress_len(block)?);
    if len > block.len().saturating_mul(SNAPPY_MAX_RATIO) {
        return Err(io::Error::other("a block claims more bytes than it could contain"));
    }
    if len > max_bytes - start {
        return Err(ErrorKind::FileTooLarge.into());
    }
    if start + len > output.capacity() {
        output.reserve_exact(start.max(len).min(max_bytes - start));
    }
    output.resize(start + len, 0);
    snap::raw::Decoder::new().decompress(block, &mut output[start..])?;
    Ok(())
}

fn write_lz4(input: &[u8], out: &mut BytesMut) -> io::Result<()> {
    let frame = FrameInfo::new().block_mode(BlockMode::Independent).block_size(BlockSize::Max64KB);
    let mut encoder = FrameEncoder::with_frame_info(frame, out.writer());
    encoder.write_all(input)?;
    Ok(encoder.try_finish()?)
}

/// Refuses what Java refuses: a batch that we stored would stop every Java consumer.
fn read_lz4(input: &[u8], max_bytes: usize) -> io::Result<Vec<u8>> {
    let mut rest = Unfinished(input);
    let output = read_capped(FrameDecoder::new(&mut rest), max_bytes)?;
    if !rest.0.is_empty() {
        return Err(io::Error::other("bytes follow the end of the frame"));
    }
    if input.get(LZ4_FLAGS_AT).is_none_or(|flags| flags & LZ4_INDEPENDENT_BLOCKS == 0) {
        return Err(io::Error::other("Kafka needs a frame of independent blocks"));
    }
    Ok(output)
}

/// Input that fails at its end, where the lz4 decoder would forgive a missing end mark.
struct Unfinished<'a>(&'a [u8]);

impl Read for Unfinished<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.0.is_empty() { Err(cut_short()) } else { self.0.read(buffer) }
    }
}

fn cut_short() -> io::Error {
    io::Error::other("the stream is cut short")
}
