//! Writes records as JSON. Each value takes the first form that gives back the stored bytes.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lowwater_api::is_too_deep;
use lowwater_broker::{Charge, Chunk, Record};
use serde::de::IgnoredAny;

use crate::pieces::{Footprint, Writer};
use crate::reply::Output;

/// About what the field names and numbers of one record take.
const FRAME_BYTES: usize = 128;
/// How much of a long value is written at once. Escapes make it up to six times as long, and base64
/// needs a multiple of three.
const STEP_BYTES: usize = 12 << 10;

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
    /// What a body of these records takes, if it has `extra_bytes` more for each.
    pub fn footprint(chunks: &[Chunk], charge: Charge, extra_bytes: usize) -> Footprint {
        let frames = |chunk: &Chunk| chunk.len() * (FRAME_BYTES + chunk.topic.len() + extra_bytes);
        Footprint {
            charge,
            source_bytes: chunks.iter().map(Chunk::used_bytes).sum(),
            likely_bytes: chunks.iter().map(|chunk| chunk.bytes() + frames(chunk)).sum(),
        }
    }

    /// Writes the records as a JSON array.
    pub async fn array(self, out: &mut Writer, chunks: &[Chunk]) {
        out.text("[");
        let mut separator = "";
        for chunk in chunks {
            for record in chunk.records() {
                out.text(std::mem::replace(&mut separator, ","));
                self.record(out, &chunk.topic, chunk.partition, &record).await;
            }
        }
        out.text("]");
    }

    /// Writes a record a line.
    pub async fn lines(self, out: &mut Writer, chunks: &[Chunk]) {
        for chunk in chunks {
            for record in chunk.records() {
                self.record(out, &chunk.topic, chunk.partition, &record).await;
                out.text("\n");
            }
        }
    }

    /// Writes one record of this partition.
    pub async fn record(self, out: &mut Writer, topic: &str, partition: u32, record: &Record<'_>) {
        out.text("{\"topic\":").string(topic);
        out.text(",\"partition\":").number(partition);
        out.text(",\"offset\":").number(record.offset.0);
        // Kafka writes "no timestamp" as -1.
        out.text(",\"timestamp\":").json(&u64::try_from(record.timestamp.0).ok());
        // Most records fit in the piece, and an `await` that is reached costs as much as a member.
        let mut key = Form::text_or_base64(record.key).open(out, ",\"key", "");
        while !key.finish(out) {
            out.send().await;
        }
        let mut value = self.form_of(record.value).open(out, ",\"value", "_text");
        while !value.finish(out) {
            out.send().await;
        }
        out.text(",\"headers\":[");
        for (index, header) in record.headers().enumerate() {
            let opening = if index == 0 { "{\"key" } else { ",{\"key" };
            for (opening, bytes) in [(opening, Some(header.key)), (",\"value", header.value)] {
                let mut form = Form::text_or_base64(bytes).open(out, opening, "");
                while !form.finish(out) {
                    out.send().await;
                }
            }
            out.text("}");
        }
        out.text("]}");
    }

    fn form_of(self, value: Option<&[u8]>) -> Form<'_> {
        match (self.values, value) {
            (Values::Base64, Some(bytes)) => Form::Base64(bytes),
            (values, _) => match Form::text_or_base64(value) {
                Form::Text(text) if values == Values::Json && self.can_embed(text) => {
                    Form::Json(text.as_bytes())
                }
                form => form,
            },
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

/// What is left to write of a key or a value, in the form that it takes.
enum Form<'a> {
    Json(&'a [u8]),
    Text(&'a str),
    Base64(&'a [u8]),
}

impl<'a> Form<'a> {
    fn text_or_base64(bytes: Option<&'a [u8]>) -> Self {
        let Some(bytes) = bytes else { return Self::Json(b"null") };
        simdutf8::basic::from_utf8(bytes).map_or(Self::Base64(bytes), Self::Text)
    }

    /// Begins a member. `opening` ends inside its name, to which each form adds its own suffix.
    #[inline]
    fn open(self, out: &mut Vec<u8>, opening: &str, text_suffix: &str) -> Self {
        match self {
            Self::Json(_) => out.text(opening).text("\":"),
            Self::Text(_) => out.text(opening).text(text_suffix).text("\":\""),
            Self::Base64(_) => out.text(opening).text("_base64\":\""),
        };
        self
    }

    /// Writes as much as the piece takes, and says whether that was all.
    #[inline]
    fn finish(&mut self, out: &mut Writer) -> bool {
        while !out.is_full() {
            if self.step(out) == 0 {
                if !matches!(self, Self::Json(_)) {
                    out.text("\"");
                }
                return true;
            }
        }
        false
    }

    /// Gives the number of bytes that are left.
    #[inline]
    fn step(&mut self, out: &mut Vec<u8>) -> usize {
        match self {
            Self::Json(rest) => {
                let step;
                (step, *rest) = rest.split_at(rest.len().min(STEP_BYTES));
                out.extend_from_slice(step);
                rest.len()
            }
            Self::Text(rest) => {
                let step;
                (step, *rest) = rest.split_at(rest.floor_char_boundary(STEP_BYTES));
                out.escaped(step);
                rest.len()
            }
            Self::Base64(rest) => {
                let (step, start);
                ((step, *rest), start) = (rest.split_at(rest.len().min(STEP_BYTES)), out.len());
                out.resize(start + step.len().div_ceil(3) * 4, 0);
                STANDARD.encode_slice(step, &mut out[start..]).expect("four bytes for every three");
                rest.len()
            }
        }
    }
}
