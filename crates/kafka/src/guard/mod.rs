//! Walks a request before the decoder sees it.
//!
//! `kafka-protocol` reserves memory for as many elements as an array claims, so four bytes could
//! abort the process. A request that passes here has all that it claims, and has a bounded number
//! of elements, since each takes far more room decoded than on the wire.
//!
//! The decoder also refuses a string that is not UTF-8, where Kafka replaces its bad bytes. So here
//! they are replaced too: some clients keep binary data in an offset's metadata.

mod schemas;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use bytes::{BufMut, Bytes};
use kafka_protocol::messages::ApiKey;
use kafka_protocol::protocol::StrBytes;

use self::schemas::Field;
use crate::error::Fault;
use crate::reply::put_length;

/// Enough to name each partition of a full broker, each in a topic of its own.
const MAX_ELEMENTS: usize = 250_000;
/// A name is looked up for each element under it. So those count once more for each such length
/// of it, which no valid topic or group name reaches.
const LONG_NAME_BYTES: usize = 256;
const MAX_STRING_BYTES: usize = i16::MAX as usize;
/// Replacing triples a bad byte, and no budget pays for that.
const MAX_REPAIRED_BYTES: usize = 4 << 20;

/// A request that is safe to decode.
pub(crate) struct Checked {
    pub(crate) client_id: StrBytes,
    pub(crate) body: Bytes,
    /// How many array elements and tagged fields it has.
    pub(crate) elements: usize,
}

/// Checks what follows the correlation id. As in Kafka, bytes after the last field are ignored.
pub(crate) fn check(key: ApiKey, version: i16, bytes: &Bytes) -> Result<Checked, Fault> {
    let schema = schemas::of(key).ok_or(Fault::Unsupported { key: key as i16, version })?;
    let mut walk = Walk {
        rest: bytes,
        version,
        is_flexible: false,
        elements: 0,
        weight: 1,
        repairs: Vec::new(),
        repaired_bytes: 0,
    };
    let mut whole = || {
        let client_id = String::from_utf8_lossy(walk.string()?).into_owned().into();
        walk.is_flexible = key.request_header_version(version) >= 2;
        walk.structure(&[])?;
        let body = bytes.slice_ref(walk.rest);
        walk.structure(schema)?;
        Ok(Checked { client_id, body: walk.repaired(body), elements: walk.elements })
    };
    whole().map_err(|why: &str| Fault::Malformed(format!("{key:?} v{version} {why}")))
}

type Step<T> = Result<T, &'static str>;

struct Walk<'a> {
    rest: &'a [u8],
    version: i16,
    /// Whether lengths are varints, and structures end in tagged fields.
    is_flexible: bool,
    elements: usize,
    /// What one element counts as, given the names in the structures around it.
    weight: usize,
    repairs: Vec<Repair>,
    repaired_bytes: usize,
}

/// A string with its bad bytes replaced.
struct Repair {
    /// How many bytes of the request were left before its length, and after its text.
    left: [usize; 2],
    text: String,
}

impl<'a> Walk<'a> {
    /// `body`, which this has walked, with its strings repaired.
    fn repaired(&self, body: Bytes) -> Bytes {
        if self.repairs.is_empty() {
            return body;
        }
        let (mut out, mut from) = (Vec::new(), 0);
        for Repair { left: [before, after], text } in &self.repairs {
            out.put_slice(&body[from..body.len() - before]);
            put_length(&mut out, Some(text.len()), 2, self.is_flexible);
            out.put_slice(text.as_bytes());
            from = body.len() - after;
        }
        out.put_slice(&body[from..]);
        out.into()
    }

    fn take(&mut self, bytes: usize) -> Step<&'a [u8]> {
        self.rest.split_off(..bytes).ok_or("ends before its fields do")
    }

    fn varint(&mut self) -> Step<u32> {
        let mut value = 0u64;
        for shift in [0, 7, 14, 21, 28] {
            let byte = self.take(1)?[0];
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return value.try_into().map_err(|_| "has a varint that is too large");
            }
        }
        Err("has a varint that is too long")
    }

    /// A length, which takes `width` bytes in older versions. Null counts as empty.
    fn length(&mut self, width: usize) -> Step<usize> {
        if self.is_flexible {
            return Ok(self.varint()?.saturating_sub(1) as usize);
        }
        let bytes = self.take(width)?;
        match bytes[0] {
            ..0x80 => Ok(bytes.iter().fold(0, |length, byte| length << 8 | usize::from(*byte))),
            _ if bytes.iter().all(|byte| *byte == 0xff) => Ok(0),
            _ => Err("has a negative length"),
        }
    }

    fn string(&mut self) -> Step<&'a [u8]> {
        let length = self.length(2)?;
        if length > MAX_STRING_BYTES {
            return Err("has a string of 32 KiB or more");
        }
        self.take(length)
    }

    fn repeat(&mut self, count: usize, mut step: impl FnMut(&mut Self) -> Step<()>) -> Step<()> {
        self.elements = self.elements.saturating_add(count.saturating_mul(self.weight));
        if count > self.rest.len() {
            return Err("claims more elements than it has bytes");
        }
        if self.elements > MAX_ELEMENTS {
            return Err("has too many elements; split it into several");
        }
        let weight = self.weight;
        (0..count).try_for_each(|_| step(self).map(|()| self.weight = weight))
    }

    fn field(&mut self, field: &Field) -> Step<()> {
        match *field {
            Field::Fixed(bytes) => self.take(bytes).map(drop),
            Field::Str => {
                let (before, bytes) = (self.rest.len(), self.string()?);
                self.weight = self.weight.max(1 + bytes.len() / LONG_NAME_BYTES);
                if let Cow::Owned(text) = String::from_utf8_lossy(bytes) {
                    self.repaired_bytes += text.len();
                    if text.len() > MAX_STRING_BYTES || self.repaired_bytes > MAX_REPAIRED_BYTES {
                        return Err("has too much text that is not UTF-8");
                    }
                    self.repairs.push(Repair { left: [before, self.rest.len()], text });
                }
                Ok(())
            }
            Field::Blob => self.length(4).and_then(|length| self.take(length)).map(drop),
            Field::Each(fields) => {
                let count = self.length(4)?;
                self.repeat(count, |walk| walk.structure(fields))
            }
            Field::List(item) => {
                let count = self.length(4)?;
                self.repeat(count, |walk| walk.field(item))
            }
            Field::Since(first, fields) if self.version >= first => self.fields(fields),
            Field::Until(last, fields) if self.version <= last => self.fields(fields),
            Field::Struct(fields) => self.structure(fields),
            Field::Since(..) | Field::Until(..) | Field::Tag(..) => Ok(()),
        }
    }

    fn fields(&mut self, fields: &[Field]) -> Step<()> {
        fields.iter().try_for_each(|field| self.field(field))
    }

    fn structure(&mut self, fields: &[Field]) -> Step<()> {
        self.fields(fields)?;
        let tags = if self.is_flexible { self.varint()? } else { 0 };
        self.repeat(tags as usize, |walk| walk.tagged(fields))
    }

    fn tagged(&mut self, fields: &[Field]) -> Step<()> {
        let (tag, size) = (self.varint()?, self.varint()? as usize);
        let known = fields.iter().find_map(|field| match *field {
            Field::Tag(known, first, inner) if known == tag && self.version >= first => Some(inner),
            _ => None,
        });
        let before = self.rest.len();
        self.field(known.unwrap_or(&Field::Fixed(size)))?;
        if before - self.rest.len() == size {
            Ok(())
        } else {
            Err("misstates a tagged field's size")
        }
    }
}
