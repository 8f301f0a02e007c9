//! Writes records as JSON. Each value takes the first form that gives back the stored bytes.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lowwater_broker::{Chunk, Record};
use serde::de::IgnoredAny;

use crate::reply::Output;
use crate::request::is_too_deep;

/// About what the field names and numbers of one record take.
const FRAME_BYTES: usize = 128;

/// The first form to try for a value.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Values {
    #[default]
    Json,
    Text,
    Base64,
}

impl Values {
    pub const CHOICES: [(&str, Self); 3] =
        [("json", Self::Json), ("text", Self::Text), ("base64", Self::Base64)];
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Renderer {
    pub values: Values,
    /// Whether a record must stay on one line, as in NDJSON and event streams.
    pub one_line: bool,
}

impl Renderer {
    /// About how many bytes these records come to.
    pub fn estimate(chunks: &[Chunk]) -> usize {
        chunks
            .iter()
            .map(|chunk| chunk.bytes() + chunk.len() * (FRAME_BYTES + chunk.topic.len()))
            .sum()
    }

    /// Writes the records as a JSON array.
    pub fn array(self, out: &mut Vec<u8>, chunks: &[Chunk]) {
        out.text("[");
        let mut separator = "";
        for chunk in chunks {
            for record in chunk.records() {
                self.record(out.text(separator), chunk, &record);
                separator = ",";
            }
        }
        out.text("]");
    }

    /// Writes a record a line.
    pub fn lines(self, out: &mut Vec<u8>, chunks: &[Chunk]) {
        for chunk in chunks {
            for record in chunk.records() {
                self.record(out, chunk, &record);
                out.text("\n");
            }
        }
    }

    /// Writes one record of `chunk`.
    pub fn record(self, out: &mut Vec<u8>, chunk: &Chunk, record: &Record<'_>) {
        self.record_of(out, &chunk.topic, chunk.partition, record);
    }

    /// Writes one record of this partition.
    pub fn record_of(self, out: &mut Vec<u8>, topic: &str, partition: u32, record: &Record<'_>) {
        out.text("{\"topic\":").string(topic);
        out.text(",\"partition\":").number(partition);
        out.text(",\"offset\":").number(record.offset.0);
        // Kafka writes "no timestamp" as -1, which could not be produced again.
        out.text(",\"timestamp\":").json(&u64::try_from(record.timestamp.0).ok());
        text_or_base64(out.text(","), "key", record.key);
        self.value(out.text(","), record.value);
        out.text(",\"headers\":[");
        for (index, header) in record.headers().enumerate() {
            out.text(if index == 0 { "{" } else { ",{" });
            text_or_base64(out, "key", Some(header.key));
            text_or_base64(out.text(","), "value", header.value);
            out.text("}");
        }
        out.text("]}");
    }

    fn value(self, out: &mut Vec<u8>, value: Option<&[u8]>) {
        let Some(bytes) = value else {
            out.text("\"value\":null");
            return;
        };
        let text = if self.values == Values::Base64 { None } else { str::from_utf8(bytes).ok() };
        match text {
            Some(text) if self.values == Values::Json && self.can_embed(text) => {
                out.text("\"value\":").text(text);
            }
            Some(text) => {
                out.text("\"value_text\":").string(text);
            }
            None => base64_member(out, "value", bytes),
        }
    }

    /// Whether `text` is JSON that a reader would get back whole. `null` would be a tombstone, and
    /// outer white space would be lost.
    fn can_embed(self, text: &str) -> bool {
        let has_bare_ends = matches!(
            text.as_bytes(),
            [b'{', .., b'}']
                | [b'[', .., b']']
                | [b'"', .., b'"']
                | [b'-' | b'0'..=b'9', .., b'0'..=b'9']
                | [b'0'..=b'9']
                | b"true"
                | b"false"
        );
        has_bare_ends
            && !(self.one_line && memchr::memchr2(b'\n', b'\r', text.as_bytes()).is_some())
            && serde_json::from_str::<IgnoredAny>(text).is_ok()
            && !is_too_deep(text)
    }
}

/// Writes the member `name` as a string or null, or else `name_base64`.
fn text_or_base64(out: &mut Vec<u8>, name: &str, bytes: Option<&[u8]>) {
    match bytes.map(str::from_utf8).transpose() {
        Ok(text) => {
            out.text("\"").text(name).text("\":").json(&text);
        }
        Err(_) => base64_member(out, name, bytes.unwrap_or_default()),
    }
}

fn base64_member(out: &mut Vec<u8>, name: &str, bytes: &[u8]) {
    out.text("\"").text(name).text("_base64\":\"");
    let start = out.len();
    out.resize(start + bytes.len().div_ceil(3) * 4, 0);
    STANDARD.encode_slice(bytes, &mut out[start..]).expect("four bytes are there for every three");
    out.text("\"");
}
