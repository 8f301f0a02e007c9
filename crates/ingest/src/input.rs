//! Opens the file or standard input, unpacks it if it is compressed, and turns it into UTF-8.
//! Only its first bytes and `--encoding` decide how.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, IsTerminal, Read};
use std::path::Path;
use std::str::FromStr;

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use indicatif::ProgressBar;

use lowwater_command::{Error, Result, failure, output};

pub type Input = Box<dyn Read + Send>;

pub const PIECE_BYTES: usize = 256 << 10;
const MAGIC_BYTES: usize = 8;

/// What `--encoding` says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Declared {
    Binary,
    Text(&'static Encoding),
}

impl FromStr for Declared {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        if name.eq_ignore_ascii_case("binary") {
            return Ok(Self::Binary);
        }
        Encoding::for_label_no_replacement(name.as_bytes())
            .map(Self::Text)
            .ok_or("give an encoding such as utf-8, utf-16le, windows-1252 or shift_jis, or binary")
    }
}

/// The input, ready to be read as UTF-8.
pub struct Decoded {
    pub input: Input,
    /// What it is converted from, if anything. Bytes that are not valid in that come as U+FFFD.
    pub from: Option<&'static Encoding>,
}

pub fn open(path: Option<&Path>) -> Result<(Input, ProgressBar)> {
    let spinner = || output::progress(None, "{spinner} {bytes} read, {bytes_per_sec}");
    let Some(path) = path else {
        if io::stdin().is_terminal() {
            output::note("Type one record a line, and Ctrl-D to end.");
            return Ok((Box::new(io::stdin()), ProgressBar::hidden()));
        }
        return Ok((Box::new(io::stdin()), spinner()));
    };
    let unreadable = |error| failure!("cannot read {path:?}: {error}");
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        return Err(failure!("{path:?} is a directory; name a file in it"));
    }
    let bar = || output::progress(Some(metadata.len()), "{wide_bar} {bytes}/{total_bytes}, {eta}");
    let progress = if metadata.is_file() { bar() } else { spinner() };
    Ok((Box::new(file), progress))
}

pub fn decode(input: Input, declared: Option<Declared>) -> Result<Decoded> {
    let (start, input) = unpack(input)?;
    let declared = match declared {
        Some(Declared::Binary) => return Ok(Decoded { input, from: None }),
        Some(Declared::Text(encoding)) => Some(encoding),
        None => None,
    };
    if let Some((kind, remedy)) = other_format(&start) {
        return Err(failure!("the input is {kind}; {remedy}"));
    }
    let encoding = Encoding::for_bom(&start).map(|(marked, _)| marked).or(declared);
    // ASCII in UTF-16 is valid UTF-8 too, with a zero after each letter.
    let has_zero = start.iter().take_while(|byte| **byte != b'\n').any(|byte| *byte == 0);
    if encoding.is_none() && has_zero {
        return Err(failure!(
            "this has zero bytes, as UTF-16 has; name the input's encoding with --encoding, \
             such as utf-16le, or binary for lines of any bytes"
        ));
    }
    let from = encoding.filter(|it| *it != UTF_8);
    if from.is_none() {
        return Ok(Decoded { input, from });
    }
    let decoder = DecodeReaderBytesBuilder::new()
        .encoding(from)
        .build_with_buffer(input, vec![0; PIECE_BYTES]);
    Ok(Decoded { input: Box::new(decoder.map_err(unreadable)?), from })
}

/// Goes by the first bytes, not the name, so that pipes work too. Gives the first bytes within.
fn unpack(input: Input) -> Result<(Vec<u8>, Input)> {
    let (start, whole) = peek(input)?;
    match start[..] {
        [0x1f, 0x8b, 8, ..] => peek(Box::new(flate2::read::MultiGzDecoder::new(whole))),
        // The second is a skippable frame, which `pzstd` puts before each of its own.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            peek(Box::new(zstd::Decoder::new(whole).map_err(unreadable)?))
        }
        _ => Ok((start, whole)),
    }
}

/// What input that starts so is, and what to do with it, if its lines would be garbage.
fn other_format(start: &[u8]) -> Option<(&'static str, &'static str)> {
    const TAR_MAGIC_AT: usize = 257;
    let is_tar = |rest: &[u8]| rest.starts_with(b"ustar\0") || rest.starts_with(b"ustar  \0");
    Some(match start {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            ("a spreadsheet or a zip archive", "save it as CSV, or unzip it")
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => ("in xz", "pipe it through xzcat"),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', ..] => ("in bzip2", "pipe it through bzcat"),
        [4, 0x22, 0x4d, 0x18, ..] => ("in LZ4", "pipe it through lz4cat"),
        [0x1f, 0x8b, 8, ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => ("compressed twice", "unpack it once first"),
        [0x1f, 0x9d, 0x8c..=0x90, ..]
        | [0xff, 6, 0, 0, b's', b'N', ..]
        | [b'7', b'z', 0xbc, 0xaf, ..]
        | [b'R', b'a', b'r', b'!', 0x1a, ..] => {
            ("packed by compress, Snappy, 7-Zip or RAR", "unpack it")
        }
        [b'P', b'A', b'R', b'1', 0x15, ..] | [b'O', b'b', b'j', 1, ..] => {
            ("Parquet or Avro", "convert it to JSON lines or CSV")
        }
        [0x89, b'P', b'N', b'G', ..]
        | [0xff, 0xd8, 0xff, ..]
        | [b'G', b'I', b'F', b'8', _, b'a', ..]
        | [b'%', b'P', b'D', b'F', b'-', ..] => {
            ("an image or a PDF", "to store it as one record, post it to the topic's /raw route")
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            ("UTF-32", "pipe it through iconv -f UTF-32 -t UTF-8")
        }
        _ if start.get(TAR_MAGIC_AT..).is_some_and(is_tar) => {
            ("a tar archive", "pipe a file of it through tar -xO")
        }
        _ => return None,
    })
}

/// The first bytes, and the input with them put back. A short line does not wait for more.
fn peek(mut input: Input) -> Result<(Vec<u8>, Input)> {
    let (mut piece, mut length) = (vec![0; PIECE_BYTES], 0);
    while length < MAGIC_BYTES && !piece[..length].contains(&b'\n') {
        match read(&mut input, &mut piece[length..])? {
            // A terminal would wait for a second Ctrl-D.
            0 => {
                input = Box::new(io::empty());
                break;
            }
            count => length += count,
        }
    }
    piece.truncate(length);
    Ok((piece.clone(), Box::new(Cursor::new(piece).chain(input))))
}

pub fn read(input: &mut Input, space: &mut [u8]) -> Result<usize> {
    loop {
        match input.read(space) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            outcome => return outcome.map_err(unreadable),
        }
    }
}

fn unreadable(error: io::Error) -> Error {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::InvalidInput | ErrorKind::InvalidData => {
            failure!("the compressed input is cut short or damaged ({error}); get a whole copy")
        }
        _ => failure!("cannot read the input: {error}"),
    }
}
