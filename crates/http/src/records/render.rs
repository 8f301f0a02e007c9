//! Writes records as JSON. Each value takes the first form that gives back the stored bytes.

use lowwater_broker::{Charge, Chunk, Record};
use serde::de::IgnoredAny;

use crate::pieces::{Footprint, Writer};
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
    /// What a body of these records takes, if it has `extra_bytes` more for each.
    pub fn footprint(chunks: &[Chunk], charge: Charge, extra_bytes: usize) -> Footprint {
        let frames = |chunk: &Chunk| chunk.len() * (FRAME_BYTES + chunk.topic.len() + extra_bytes);
        Footprint {
            charge,
            source_bytes: chunks.iter().map(Chunk::held_bytes).sum(),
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
        Form::text_or_base64(record.key).write(out, ",\"key", "").await;
        self.form_of(record.value).write(out, ",\"value", "_text").await;
        out.text(",\"headers\":[");
        for (index, header) in record.headers().enumerate() {
            out.text(if index == 0 { "{" } else { ",{" });
            Form::text_or_base64(Some(header.key)).write(out, "\"key", "").await;
            Form::text_or_base64(header.value).write(out, ",\"value", "").await;
            out.text("}");
            out.pause().await;
        }
        out.text("]}");
        out.pause().await;
    }

    fn form_of(self, value: Option<&[u8]>) -> Form<'_> {
        match (self.values, value) {
            (Values::Base64, Some(bytes)) => Form::Base64(bytes),
            (values, _) => match Form::text_or_base64(value) {
                Form::Text(text) if values == Values::Json && self.can_embed(text) => {
                    Form::Json(text)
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

/// How a key or a value is written.
enum Form<'a> {
    Null,
    Json(&'a str),
    Text(&'a str),
    Base64(&'a [u8]),
}

impl<'a> Form<'a> {
    fn text_or_base64(bytes: Option<&'a [u8]>) -> Self {
        bytes.map_or(Self::Null, |it| str::from_utf8(it).map_or(Self::Base64(it), Self::Text))
    }

    /// Writes a member. `opening` ends inside its name, to which each form adds its own suffix.
    async fn write(self, out: &mut Writer, opening: &str, text_suffix: &str) {
        out.text(opening);
        match self {
            Self::Null => _ = out.text("\":null"),
            Self::Json(text) => {
                out.text("\":");
                out.long_text(text).await;
            }
            Self::Text(text) => {
                out.text(text_suffix).text("\":");
                out.long_string(text).await;
            }
            Self::Base64(bytes) => {
                out.text("_base64\":");
                out.base64(bytes).await;
            }
        }
    }
}
