//! Builds replies. JSON ends with a line break, for the sake of terminals.

use std::io::{self, Write};

use axum::body::Body;
use axum::http::HeaderValue;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::Response;
use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};

pub const JSON: &str = "application/json";
pub const BYTES: &str = "application/octet-stream";

/// A 200 with this media type.
pub fn typed(media_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

/// As [`typed`], for a body that is streamed, and whose length is known all the same.
pub fn measured(media_type: &'static str, length: u64, body: Body) -> Response {
    let mut response = typed(media_type, body);
    response.headers_mut().insert(CONTENT_LENGTH, length.into());
    response
}

/// A 200 with `value` as JSON.
pub fn json(value: &impl Serialize) -> Response {
    typed(JSON, to_line(value))
}

pub fn to_line(value: &impl Serialize) -> Vec<u8> {
    let mut out = Vec::new();
    out.json(value).text("\n");
    out
}

/// Writes JSON piece by piece, where a tree of values would be too slow.
pub trait Output {
    /// Appends `text` as it is.
    fn text(&mut self, text: &str) -> &mut Self;
    fn number(&mut self, number: impl itoa::Integer) -> &mut Self;
    /// As [`Self::json`], and quicker for text that needs no escapes.
    fn string(&mut self, text: &str) -> &mut Self;
    /// As [`Self::string`], without the quotes.
    fn escaped(&mut self, text: &str) -> &mut Self;
    /// Appends `value` as JSON: a string gets its quotes and escapes.
    fn json(&mut self, value: &(impl Serialize + ?Sized)) -> &mut Self;
    fn display(&mut self, value: &impl std::fmt::Display) -> &mut Self;
}

/// Leaves out the quotes around a string.
struct Unquoted;

impl Formatter for Unquoted {
    fn begin_string<W: Write + ?Sized>(&mut self, _: &mut W) -> io::Result<()> {
        Ok(())
    }

    fn end_string<W: Write + ?Sized>(&mut self, _: &mut W) -> io::Result<()> {
        Ok(())
    }
}

impl Output for Vec<u8> {
    #[inline]
    fn text(&mut self, text: &str) -> &mut Self {
        self.extend_from_slice(text.as_bytes());
        self
    }

    #[inline]
    fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.text(itoa::Buffer::new().format(number))
    }

    #[inline]
    fn string(&mut self, text: &str) -> &mut Self {
        self.text("\"").escaped(text).text("\"")
    }

    #[inline]
    fn escaped(&mut self, text: &str) -> &mut Self {
        // With no early exit, the compiler tests many bytes at a time.
        let needs_escapes = |any, byte| any | (byte < b' ') | (byte == b'"') | (byte == b'\\');
        if !text.bytes().fold(false, needs_escapes) {
            return self.text(text);
        }
        text.serialize(&mut Serializer::with_formatter(&mut *self, Unquoted))
            .expect("a Vec takes every write");
        self
    }

    fn json(&mut self, value: &(impl Serialize + ?Sized)) -> &mut Self {
        serde_json::to_writer(&mut *self, value).expect("replies have only strings for keys");
        self
    }

    fn display(&mut self, value: &impl std::fmt::Display) -> &mut Self {
        write!(self, "{value}").expect("a Vec takes every write");
        self
    }
}
