//! Reading what the broker has answered.

use serde::Deserialize;
use serde_json::value::RawValue;
use ureq::http::HeaderMap;

use lowwater_command::{Error, Result, failure, output};

/// A successful reply.
pub struct Reply {
    pub(crate) headers: HeaderMap,
    pub(crate) body: Vec<u8>,
}

/// Reads JSON that the broker sent.
pub fn parse<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(unexpected)
}

pub(crate) fn unexpected(cause: impl std::fmt::Display) -> Error {
    failure!("the reply is not as expected ({cause}); check that --url names a lowwater broker")
}

impl Reply {
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        parse(&self.body)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.body
    }

    /// Prints the body as it came, for `--json`.
    pub fn print(&self) -> Result<()> {
        output::print_json(&self.parse::<&RawValue>()?)
    }

    /// The lines of an NDJSON body.
    pub fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        memchr::memchr_iter(b'\n', &self.body)
            .map(move |end| &self.body[std::mem::replace(&mut start, end + 1)..end])
    }

    /// Where the next read of this partition starts.
    pub fn next_offset(&self) -> Result<u64> {
        self.header("lowwater-next-offset")?.parse().map_err(unexpected)
    }

    /// That of the partition that was read.
    pub fn high_water_mark(&self) -> Result<u64> {
        self.header("lowwater-high-water-mark")?.parse().map_err(unexpected)
    }

    /// Where the next read of this topic starts. Takes a long cursor's line off the body.
    pub fn take_cursor(&mut self) -> Result<String> {
        #[derive(Deserialize)]
        struct LastLine {
            cursor: String,
        }
        if let Ok(cursor) = self.header("lowwater-cursor") {
            return Ok(cursor.to_owned());
        }
        let start = memchr::memrchr(b'\n', self.body.trim_ascii_end()).map_or(0, |end| end + 1);
        parse(&self.body.split_off(start)).map(|LastLine { cursor }| cursor)
    }

    fn header(&self, name: &str) -> Result<&str> {
        let value =
            self.headers.get(name).ok_or_else(|| unexpected(format!("no {name} header")))?;
        value.to_str().map_err(unexpected)
    }
}
