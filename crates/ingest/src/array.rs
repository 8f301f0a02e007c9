//! `--format json`: walks the punctuation between values, so that only one is ever in memory.

use std::borrow::Cow;

use lowwater_command::{Result, failure};

use super::Stop;
use super::batch::Sink;
use super::json::{self, Fault, Meaning};
use super::text::{self, BYTE_ORDER_MARK, Text};

/// What may come next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    ArrayOrValue,
    ElementOrEnd,
    Element,
    CommaOrEnd,
}

pub fn read(
    text: &mut Text,
    meaning: &mut Meaning,
    mut skip: u64,
    sink: &mut Sink,
) -> Result<(), Stop> {
    use Next::{ArrayOrValue, CommaOrEnd, Element, ElementOrEnd};
    let mut next = ArrayOrValue;
    while sink.is_open() {
        let byte = peek(text, sink).map_err(|cause| Stop::at(text.line(), cause))?;
        let line = text.line();
        let refuse = |cause| Err(Stop::at(line, failure!("not JSON ({cause}); correct it")));
        next = match (next, byte) {
            (ArrayOrValue, None) => break,
            (_, None) => return refuse("the input ends before the array's `]`"),
            (ArrayOrValue, Some(b'[')) => ElementOrEnd,
            (ElementOrEnd | CommaOrEnd, Some(b']')) => ArrayOrValue,
            (CommaOrEnd, Some(b',')) => Element,
            (CommaOrEnd, _) => return refuse("expected `,` or `]`"),
            (Element, Some(b']')) => return refuse("a comma comes before the array's `]`"),
            (_, Some(b',' | b']' | b'}')) => return refuse("expected a value"),
            (_, Some(_)) => {
                let length = measure(text, sink).map_err(|cause| Stop::at(line, cause))?;
                let value = text.take(length);
                match skip.checked_sub(1) {
                    Some(left) => skip = left,
                    None => push(value, meaning, line, sink)?,
                }
                next = if next == ArrayOrValue { next } else { CommaOrEnd };
                continue;
            }
        };
        text.take(1);
    }
    Ok(())
}

/// Moves past white space, and returns the byte after it.
fn peek(text: &mut Text, sink: &mut Sink) -> Result<Option<u8>> {
    loop {
        text.take(text.window().iter().take_while(|byte| is_space(**byte)).count());
        let window = text.window();
        if window.starts_with(BYTE_ORDER_MARK) {
            text.take(BYTE_ORDER_MARK.len());
        } else if !BYTE_ORDER_MARK.starts_with(window) || !text.widen(sink)? {
            return Ok(text.window().first().copied());
        }
    }
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}

/// Tells which bytes of some JSON are inside its strings.
#[derive(Default)]
struct Strings {
    is_inside: bool,
    is_escaped: bool,
}

impl Strings {
    /// Whether the next byte belongs to a string, as its quotes do.
    fn include(&mut self, byte: u8) -> bool {
        let is_quote = byte == b'"' && !self.is_escaped;
        self.is_escaped = self.is_inside && byte == b'\\' && !self.is_escaped;
        self.is_inside ^= is_quote;
        self.is_inside || is_quote
    }
}

/// The length of the value that the window starts with. One that is broken ends where that shows,
/// or with the input, and is left for the parser to explain.
fn measure(text: &mut Text, sink: &mut Sink) -> Result<usize> {
    let (mut strings, mut depth, mut length) = (Strings::default(), 0_usize, 0);
    loop {
        for &byte in &text.window()[length..] {
            length += 1;
            if strings.include(byte) {
                if byte == b'\n' || (depth == 0 && !strings.is_inside) {
                    return Ok(length);
                }
                continue;
            }
            match (byte, depth) {
                (b'{' | b'[', _) => depth += 1,
                (b'}' | b']', 1) => return Ok(length),
                (b'}' | b']' | b',' | b' ' | b'\t' | b'\r' | b'\n', 0) => return Ok(length - 1),
                (b'}' | b']', _) => depth -= 1,
                _ => {}
            }
        }
        match text.widen(sink) {
            Ok(true) => {}
            Ok(false) => return Ok(length),
            // A bracket that was never closed is the likelier cause of a value without end.
            Err(_) if is_broken(text.window()) => return Ok(length),
            Err(cause) => return Err(cause),
        }
    }
}

fn is_broken(start: &[u8]) -> bool {
    serde_json::from_slice::<serde::de::IgnoredAny>(start).is_err_and(|error| error.is_syntax())
}

fn push(value: &[u8], meaning: &mut Meaning, line: u64, sink: &mut Sink) -> Result<(), Stop> {
    let outcome = text::utf8(value).map_err(Fault::Other).and_then(|value| {
        let lines = line..line + value.lines().count() as u64;
        meaning.push(sink, lines, &on_one_line(value).map_err(Fault::Syntax)?)
    });
    outcome.map_err(|fault| match fault {
        Fault::Other(cause) => Stop::at(line, cause),
        Fault::Syntax(error) => {
            let (cause, at) =
                (json::cause_of(&error), line + error.line().saturating_sub(1) as u64);
            let place = if at == line { String::new() } else { format!(" on line {at}") };
            Stop::at(line, failure!("not JSON ({cause}{place}); correct it"))
        }
    })
}

/// A value that spans lines loses the white space between its tokens, which is only layout.
fn on_one_line(value: &str) -> serde_json::Result<Cow<'_, str>> {
    if !value.contains('\n') {
        return Ok(value.into());
    }
    json::check(value)?;
    let mut strings = Strings::default();
    let kept = value.bytes().filter(|byte| strings.include(*byte) || !is_space(*byte)).collect();
    Ok(String::from_utf8(kept).expect("only ASCII was removed").into())
}
