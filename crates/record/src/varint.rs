//! Zigzag varints, and the byte strings that they prefix. A length of -1 means null.
//!
//! Readers advance `input`, and return `None` if it ends early or the number is too long.

use bytes::{BufMut, BytesMut};

#[inline(always)]
fn read<const MAX_BYTES: u32>(input: &mut &[u8]) -> Option<i64> {
    let mut zigzag = 0;
    for index in 0..MAX_BYTES {
        let byte = *input.split_off_first()?;
        zigzag |= u64::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            return Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        }
    }
    None
}

#[inline(always)]
pub(crate) fn read_i64(input: &mut &[u8]) -> Option<i64> {
    read::<10>(input)
}

#[inline(always)]
fn read_i32(input: &mut &[u8]) -> Option<i32> {
    read::<5>(input)?.try_into().ok()
}

/// A count or a delta, which must not be negative.
#[inline(always)]
pub(crate) fn read_count(input: &mut &[u8]) -> Option<u32> {
    read_i32(input)?.try_into().ok()
}

#[inline(always)]
pub(crate) fn read_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    read_nullable(input)?
}

#[inline(always)]
pub(crate) fn read_nullable<'a>(input: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match read_i32(input)? {
        -1 => Some(None),
        len => {
            let (bytes, rest) = input.split_at_checked(len.try_into().ok()?)?;
            *input = rest;
            Some(Some(bytes))
        }
    }
}

#[inline]
fn zigzag(value: i64) -> u64 {
    ((value << 1) ^ (value >> 63)) as u64
}

#[inline]
pub(crate) fn size(value: i64) -> usize {
    (zigzag(value) | 1).ilog2() as usize / 7 + 1
}

#[inline]
pub(crate) fn nullable_size(bytes: Option<&[u8]>) -> usize {
    bytes.map_or(size(-1), |bytes| size(bytes.len() as i64) + bytes.len())
}

#[inline]
pub(crate) fn write(out: &mut BytesMut, value: i64) {
    let mut rest = zigzag(value);
    while rest >= 0x80 {
        out.put_u8(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.put_u8(rest as u8);
}

#[inline]
pub(crate) fn write_nullable(out: &mut BytesMut, bytes: Option<&[u8]>) {
    write(out, bytes.map_or(-1, |bytes| bytes.len() as i64));
    out.extend_from_slice(bytes.unwrap_or_default());
}
