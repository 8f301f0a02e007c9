//! Chooses how the input is read. Each format takes from a [`Text`] and pushes into a [`Sink`].

use std::path::Path;

use lowwater_command::{Result, failure};

use super::batch::{Sink, Wire};
use super::input::{self, Declared, Input};
use super::json::Meaning;
use super::placement::Placer;
use super::text::{Text, tidy};
use super::{Stop, array, table};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Each non-empty line is one value
    Lines,
    /// Each non-blank line is one JSON value, checked and stored as written
    Jsonl,
    /// Each element of a JSON array is one value, and so is any JSON outside an array
    Json,
    /// Each row under the header is a JSON object of strings
    Csv,
    /// As csv, with tabs between the cells
    Tsv,
}

impl Format {
    fn of_file(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_string_lossy().to_ascii_lowercase();
        let name = [".gz", ".zst"].iter().find_map(|it| name.strip_suffix(it)).unwrap_or(&name);
        match name.rsplit_once('.')?.1 {
            "jsonl" | "ndjson" => Some(Self::Jsonl),
            "json" => Some(Self::Json),
            "csv" => Some(Self::Csv),
            "tsv" | "tab" => Some(Self::Tsv),
            _ => None,
        }
    }
}

#[derive(clap::Args)]
pub struct Options {
    /// How to read the input [default: by the file's extension; else jsonl with --key or --records,
    /// else lines]
    #[arg(long)]
    format: Option<Format>,
    /// Take each record's key from this column or JSON field; a.b reaches into an object
    #[arg(short, long, value_name = "FIELD")]
    key: Option<String>,
    /// The input is whole records, as `consume --json` prints them
    #[arg(long, conflicts_with = "key")]
    records: bool,
    /// Such as utf-8, utf-16le or windows-1250; binary keeps every byte of a line [default: utf-8, or as a byte-order mark says]
    #[arg(long, value_name = "NAME")]
    encoding: Option<Declared>,
    /// What separates a table's cells: one character, or tab [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = table::parse_delimiter)]
    delimiter: Option<u8>,
    /// What a table's quotes mean [default: enclose; between tabs, whichever fits the table]
    #[arg(long, value_name = "MEANING")]
    quotes: Option<table::Quotes>,
    /// The line that names a table's columns [default: the first below any title]
    #[arg(long, value_name = "LINE", value_parser = clap::value_parser!(u64).range(1..))]
    header_line: Option<u64>,
    /// Name the columns of a table that has no header
    #[arg(long, value_name = "NAMES", value_delimiter = ',', conflicts_with = "header_line")]
    columns: Vec<String>,
    /// Pass over the lines before this one, to go on after an error
    #[arg(long, value_name = "LINE", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    from_line: u64,
    /// Pass over this many values of --format json, to go on after an error
    #[arg(long, value_name = "N", default_value_t = 0)]
    skip: u64,
}

/// Options that agree with each other, and their format.
pub struct Reader {
    format: Format,
    options: Options,
}

impl Reader {
    pub fn new(options: Options, file: Option<&Path>) -> Result<Self> {
        use Format::{Csv, Json, Jsonl, Lines, Tsv};
        let Options { records, from_line, skip, .. } = options;
        let wants_table = options.delimiter.is_some()
            || options.quotes.is_some()
            || options.header_line.is_some()
            || !options.columns.is_empty();
        let format = match options.format.or_else(|| Format::of_file(file?)) {
            Some(format) => format,
            None if wants_table => Csv,
            None if records || options.key.is_some() => Jsonl,
            None => Lines,
        };
        let conflict = match format {
            Lines if options.key.is_some() => {
                "plain lines have no fields for --key; use --format jsonl or --format csv"
            }
            Lines | Csv | Tsv if records => "--records reads JSON; use --format jsonl",
            Lines | Jsonl | Json if wants_table => {
                "--delimiter, --quotes, --header-line and --columns are for tables; use --format csv"
            }
            Json if from_line > 1 => "JSON values may share a line; use --skip, not --from-line",
            Lines | Jsonl | Csv | Tsv if skip > 0 => "--skip is for --format json; use --from-line",
            _ => return Ok(Self { format, options }),
        };
        Err(failure!("{conflict}"))
    }

    pub fn wire(&self) -> Wire {
        let Options { key, records, .. } = &self.options;
        let is_bare_json = self.format != Format::Lines && key.is_none() && !records;
        if is_bare_json { Wire::Values } else { Wire::Records }
    }

    /// How many values are passed over, in a format whose place cannot be given as a line.
    pub fn skipped(&self) -> Option<u64> {
        (self.format == Format::Json).then_some(self.options.skip)
    }

    /// Passes on every record before the first fault.
    pub fn read(self, input: Input, mut placer: Placer, sink: &mut Sink) -> Result<(), Stop> {
        let outcome = self.read_all(input, &mut placer, sink).and_then(|()| {
            placer
                .finish(sink)
                .map_err(|cause| Stop::at(placer.first_buffered().unwrap_or(1), cause))
        });
        sink.flush();
        outcome.map_err(|stop| stop.resuming_at(placer.first_buffered()))
    }

    fn read_all(self, input: Input, placer: &mut Placer, sink: &mut Sink) -> Result<(), Stop> {
        let Self { format, options } = self;
        let Options { key, encoding, from_line, delimiter, quotes, header_line, columns, .. } =
            options;
        let decoded = input::decode(input, encoding);
        let text = &mut Text::new(decoded.map_err(|cause| Stop::at(1, cause))?, encoding);
        let meaning = &mut match &key {
            Some(field) => Meaning::Keyed(field),
            None if options.records => Meaning::Record(placer),
            None => Meaning::Value,
        };
        match format {
            Format::Lines => each_line(text, from_line, sink, |sink, number, line| {
                let is_text = encoding != Some(Declared::Binary) && str::from_utf8(line).is_ok();
                let line = if is_text { tidy(line) } else { line };
                if line.is_empty() { Ok(()) } else { sink.push_bytes(number, line) }
            }),
            Format::Jsonl => each_line(text, from_line, sink, |sink, number, line| {
                meaning.push_line(sink, number, tidy(line))
            }),
            Format::Json => array::read(text, meaning, options.skip, sink),
            Format::Csv | Format::Tsv => {
                let usual = if format == Format::Tsv { b'\t' } else { b',' };
                let hints = table::Hints { usual, delimiter, quotes, header_line, columns, key };
                table::read(text, hints, from_line, sink)
            }
        }
    }
}

fn each_line(
    text: &mut Text,
    from_line: u64,
    sink: &mut Sink,
    mut take: impl FnMut(&mut Sink, u64, &[u8]) -> Result<()>,
) -> Result<(), Stop> {
    while sink.is_open() {
        let number = text.line();
        let stop = |cause| Stop::at(number, cause);
        match text.take_line(sink).map_err(stop)? {
            Some(line) if number >= from_line => take(sink, number, line).map_err(stop)?,
            Some(_) => {}
            None => break,
        }
    }
    Ok(())
}
