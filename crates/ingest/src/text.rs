//! The input as UTF-8, in a window that moves through it and counts lines.

use encoding_rs::Encoding;
use lowwater_command::{Result, failure};

use super::batch::{MAX_REQUEST_BYTES, Sink, too_long};
use super::input::{self, Declared, Decoded, Input, PIECE_BYTES};

pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub struct Text {
    input: Input,
    converted_from: Option<&'static Encoding>,
    piece: Vec<u8>,
    buffer: Vec<u8>,
    position: usize,
    line: u64,
    /// Whether lines end in a carriage return alone, once a line has ended.
    has_mac_ends: Option<bool>,
    /// Why no more will come. A fault waits here until all that came before it has been taken.
    end: Option<Result<(), String>>,
}

impl Text {
    pub fn new(Decoded { input, from }: Decoded, declared: Option<Declared>) -> Self {
        Self {
            input,
            converted_from: from,
            piece: vec![0; PIECE_BYTES],
            buffer: Vec::new(),
            position: 0,
            line: 1,
            has_mac_ends: (declared == Some(Declared::Binary)).then_some(false),
            end: None,
        }
    }

    /// What has been read and not yet taken.
    pub fn window(&self) -> &[u8] {
        &self.buffer[self.position..]
    }

    /// The line that the window starts on.
    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn take(&mut self, count: usize) -> &[u8] {
        let taken = &self.buffer[self.position..][..count];
        self.position += count;
        self.line += memchr::memchr_iter(b'\n', taken).count() as u64;
        taken
    }

    /// The line that starts at this byte of the window, with its line feed if it has one.
    pub fn line_at(&mut self, start: usize, sink: &mut Sink) -> Result<Option<&[u8]>> {
        let mut searched = start;
        let end = loop {
            if let Some(at) = memchr::memchr(b'\n', &self.window()[searched..]) {
                break searched + at + 1;
            }
            // Until the line ends are known, what was searched may yet be rewritten.
            searched = self.has_mac_ends.map_or(start, |_| self.window().len());
            if !self.widen(sink)? {
                break self.window().len();
            }
        };
        Ok(Some(&self.window()[start..end]).filter(|line| !line.is_empty()))
    }

    /// Takes the next line, less its line feed.
    pub fn take_line(&mut self, sink: &mut Sink) -> Result<Option<&[u8]>> {
        let Some(length) = self.line_at(0, sink)?.map(<[u8]>::len) else { return Ok(None) };
        let line = &self.buffer[self.position..][..length];
        self.position += length;
        self.line += 1;
        Ok(Some(line.strip_suffix(b"\n").unwrap_or(line)))
    }

    /// Reads more, or returns false at the end. That may block, so it first flushes the sink.
    pub fn widen(&mut self, sink: &mut Sink) -> Result<bool> {
        sink.flush();
        if let Some(end) = &self.end {
            return end.as_ref().map(|()| false).map_err(|cause| failure!("{cause}"));
        }
        if self.window().len() >= MAX_REQUEST_BYTES {
            return Err(too_long());
        }
        self.buffer.drain(..std::mem::take(&mut self.position));
        let old_length = self.buffer.len();
        self.end = match self.read() {
            Ok(0) => Some(Ok(())),
            Ok(_) => None,
            Err(error) => Some(Err(error.to_string())),
        };
        self.mend_line_ends(old_length);
        Ok(true)
    }

    /// After an error, the buffer has what came before the fault.
    fn read(&mut self) -> Result<usize> {
        let count = input::read(&mut self.input, &mut self.piece)?;
        let piece = &self.piece[..count];
        let replaced_at = || memchr::memmem::find(piece, "\u{fffd}".as_bytes());
        let fault = self.converted_from.and_then(|encoding| Some((encoding, replaced_at()?)));
        self.buffer.extend_from_slice(&piece[..fault.map_or(count, |(_, at)| at)]);
        fault.map_or(Ok(count), |(encoding, _)| {
            Err(failure!(
                "this is not valid {}, or contains U+FFFD, the mark of a lost character; correct it, \
                 or name the input's encoding with --encoding",
                encoding.name()
            ))
        })
    }

    fn mend_line_ends(&mut self, mut from: usize) {
        if self.has_mac_ends.is_none() {
            // A carriage return that comes last may yet be followed by a line feed.
            let new = &self.buffer[from.saturating_sub(1)..];
            let has_lone_return = memchr::memchr(b'\r', new).is_some_and(|at| at + 1 < new.len());
            let has_feed = memchr::memchr(b'\n', new).is_some();
            self.has_mac_ends = (has_feed || has_lone_return).then_some(!has_feed);
            from = 0;
        }
        if self.has_mac_ends == Some(true) {
            self.buffer[from..].iter_mut().filter(|it| **it == b'\r').for_each(|it| *it = b'\n');
        }
    }
}

/// A line less its carriage return, and less a byte-order mark, which joined files have within.
pub fn tidy(mut line: &[u8]) -> &[u8] {
    while let [rest @ .., b'\r'] = line {
        line = rest;
    }
    line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line)
}

pub fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|error| {
        failure!(
            "byte {} is not UTF-8; correct it, or name the input's encoding with --encoding",
            error.valid_up_to() + 1
        )
    })
}
