//! Every object is one or more frames, each of which can be read and checked alone.
//!
//! ```text
//! | "LWBACKUP" | version u32 | content | CRC-32 u32 |      numbers are big-endian
//! ```
//!
//! The checksum also covers the object's key and the frame's number, so an object under another's
//! name is damage too.

use bytes::Bytes;

const HEADER: &[u8; 12] = b"LWBACKUP\0\0\0\x01";
const MAGIC_BYTES: usize = 8;
pub const CHECKSUM_BYTES: usize = 4;
/// What a frame adds to its content.
pub const OVERHEAD_BYTES: u64 = (HEADER.len() + CHECKSUM_BYTES) as u64;

pub fn checksum(key: &str, number: u64, content: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    for part in [key.as_bytes(), &number.to_be_bytes(), HEADER, content] {
        hasher.update(part);
    }
    hasher.finalize().to_be_bytes()
}

/// The parts of a frame, so that its content is not copied.
pub fn seal(key: &str, number: u64, content: Bytes) -> [Bytes; 3] {
    let checksum = Bytes::copy_from_slice(&checksum(key, number, &content));
    [Bytes::from_static(HEADER), content, checksum]
}

/// A frame's content, or what is wrong with it.
pub fn open(key: &str, number: u64, frame: &Bytes) -> Result<Bytes, &'static str> {
    let (header, rest) = frame.split_first_chunk().ok_or("it is cut short")?;
    let (content, stored) = rest.split_last_chunk().ok_or("it is cut short")?;
    if header != HEADER {
        let is_ours = header[..MAGIC_BYTES] == HEADER[..MAGIC_BYTES];
        return Err(if is_ours { "or a later release wrote it" } else { "it begins wrongly" });
    }
    if *stored != checksum(key, number, content) {
        return Err("it fails its checksum");
    }
    Ok(frame.slice_ref(content))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_to_any_byte_the_length_or_the_place_is_found() {
        let frame = Bytes::from(seal("key", 1, Bytes::from_static(b"content")).concat());
        assert_eq!(open("key", 1, &frame).unwrap(), "content");
        assert!(open("other", 1, &frame).is_err() && open("key", 0, &frame).is_err());
        for position in 0..frame.len() {
            let mut changed = frame.to_vec();
            changed[position] ^= 1;
            assert!(open("key", 1, &changed.into()).is_err());
            assert!(open("key", 1, &frame.slice(..position)).is_err());
        }
    }
}
