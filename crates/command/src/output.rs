//! Everything that client commands print goes through here, so that users' text cannot drive a
//! terminal and a closed pipe never panics.

use std::fmt::Write as _;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rustix::fs::{FileType, fstat};
use serde::Serialize;

use crate::{Error, Result, failure};

/// Who the output is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Text,
    Json,
}

impl Style {
    /// Prints the outcome of a command: `sentence` for people, or `json` for programs.
    pub fn report(self, sentence: &str, json: &impl Serialize) -> Result<()> {
        match self {
            Self::Text => print(sentence),
            Self::Json => print_json(json),
        }
    }
}

/// Standard output, a line at a time: byte for byte to a pipe or file, escaped at a terminal.
pub struct Lines {
    stdout: BufWriter<StdoutLock<'static>>,
    is_terminal: bool,
}

impl Default for Lines {
    fn default() -> Self {
        Self::new()
    }
}

impl Lines {
    pub fn new() -> Self {
        let stdout = io::stdout().lock();
        Self {
            is_terminal: stdout.is_terminal(),
            stdout: BufWriter::with_capacity(1 << 16, stdout),
        }
    }

    pub fn write(&mut self, line: &[u8]) -> Result<()> {
        let escaped = self.is_terminal.then(|| escape(line));
        let line = escaped.as_ref().map_or(line, String::as_bytes);
        self.stdout.write_all(line).and_then(|()| self.stdout.write_all(b"\n")).map_err(unwritten)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.stdout.flush().map_err(unwritten)
    }
}

/// Whether standard output is a regular file.
pub fn goes_to_a_file() -> bool {
    fstat(io::stdout()).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_file())
}

fn unwritten(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Error::ClosedPipe,
        _ => failure!("cannot write to standard output: {error}"),
    }
}

pub fn print(text: &str) -> Result<()> {
    let mut lines = Lines::new();
    text.split('\n').try_for_each(|line| lines.write(line.as_bytes()))?;
    lines.flush()
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(&serde_json::to_string(value).map_err(|error| failure!("cannot print JSON: {error}"))?)
}

/// Prints one line on standard error.
pub fn note(line: &str) {
    // If this fails there is nowhere left to say so.
    let _ = writeln!(io::stderr(), "{}", escape(line.as_bytes()));
}

/// Prints rows under a header. Columns that contain only amounts are set to the right.
pub fn print_table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header);
    let mut is_amount = [true; N];
    for row in rows {
        for (is_amount, cell) in is_amount.iter_mut().zip(&row) {
            *is_amount &= cell.starts_with(|first: char| first.is_ascii_digit());
        }
        table.add_row(row.map(|cell| escape(cell.as_bytes()).replace('\t', "\\t")));
    }
    for (column, is_amount) in table.column_iter_mut().zip(is_amount) {
        column.set_padding((0, 2));
        if is_amount {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    print(&table.trim_fmt())
}

/// `bytes` as one harmless line. Characters are escaped as in JSON, so JSON stays JSON.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            match character {
                '\t' => text.push('\t'),
                '\n' => text.push_str("\\n"),
                '\r' => text.push_str("\\r"),
                _ if character.is_control() || reorders => {
                    let _ = write!(text, "\\u{:04x}", u32::from(character));
                }
                _ => text.push(character),
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// A progress bar on standard error, drawn only at a terminal, and wiped when it is dropped.
pub fn progress(length: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("templates are constants");
    length
        .map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear)
}

/// `1 record`, `2 records`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::escape;

    #[test]
    fn users_text_cannot_drive_a_terminal() {
        assert_eq!(escape(b"\x1b[2Ja\r\nb\xff"), r"\u001b[2Ja\r\nb\xff");
        assert_eq!(escape("\u{9b}\u{202e}\u{7f}".as_bytes()), r"\u009b\u202e\u007f");
        assert_eq!(escape("naïve\t日本".as_bytes()), "naïve\t日本");
    }
}
