//! The input as UTF-8, in a window that moves through it and counts lines.

use super::batch::{MAX_REQUEST_BYTES, Sink, too_long};
use super::charset::{Declared, Transcoder};
use super::input::{self, Input, PIECE_BYTES};
use crate::error::{Result, failure};

pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub struct Text {
    input: Input,
    transcoder: Transcoder,
    /// Bytes as they were read. The first `held` are left over from the last read.
    piece: Vec<u8>,
    held: usize,
    buffer: Vec<u8>,
    position: usize,
    line: u64,
    /// Whether lines end in a carriage return alone, once a line has ended.
    has_mac_ends: Option<bool>,
    /// Why no more will come. A fault waits here until all that came before it has been taken.
    end: Option<Result<(), String>>,
}

impl Text {
    pub fn new(input: Input, declared: Option<Declared>, takes_bytes: bool) -> Result<Self> {
        Ok(Self {
            input: input::unpack(input)?,
            transcoder: Transcoder::new(declared, takes_bytes),
            piece: vec![0; PIECE_BYTES],
            held: 0,
            buffer: Vec::new(),
            position: 0,
            line: 1,
            has_mac_ends: (declared == Some(Declared::Binary)).then_some(false),
            end: None,
        })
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

    /// Takes the next line, less its line feed.
    pub fn take_line(&mut self, sink: &mut Sink) -> Result<Option<&[u8]>> {
        let mut searched = 0;
        let (length, taken) = loop {
            if let Some(at) = memchr::memchr(b'\n', &self.window()[searched..]) {
                break (searched + at, searched + at + 1);
            }
            // Until the line ends are known, what was searched may yet be rewritten.
            searched = self.has_mac_ends.map_or(0, |_| self.window().len());
            if !self.widen(sink)? {
                break (self.window().len(), self.window().len());
            }
        };
        let line = &self.buffer[self.position..][..length];
        self.position += taken;
        self.line += 1;
        Ok((taken > 0).then_some(line))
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

    fn read(&mut self) -> Result<usize> {
        let count = input::read(&mut self.input, &mut self.piece[self.held..])?;
        let length = self.held + count;
        self.held = self.transcoder.convert(&self.piece[..length], count == 0, &mut self.buffer)?;
        self.piece.copy_within(length - self.held..length, 0);
        Ok(count)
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
