//! Opens the file or standard input, and unpacks it if it is compressed.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, IsTerminal, Read};
use std::path::Path;

use indicatif::ProgressBar;

use crate::error::{Error, Result, failure};
use crate::output;

pub type Input = Box<dyn Read + Send>;

pub const PIECE_BYTES: usize = 256 << 10;
const MAGIC_BYTES: usize = 8;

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

/// Goes by the first bytes, not the name, so that pipes work too. The first read of what it
/// returns has enough of them to tell the encoding by.
pub fn unpack(input: Input) -> Result<Input> {
    let (start, whole) = peek(input)?;
    let refuse = |kind, remedy| Err(failure!("the input is {kind}; {remedy}"));
    let unpacked: Input = match start[..] {
        [0x1f, 0x8b, 8, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::new(whole).map_err(unreadable)?),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return refuse("a spreadsheet or a zip archive", "save it as CSV, or unzip it");
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => return refuse("in xz", "pipe it through xzcat"),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&'] => {
            return refuse("in bzip2", "pipe it through bzcat");
        }
        _ => return Ok(whole),
    };
    Ok(peek(unpacked)?.1)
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
    Ok((piece[..length.min(MAGIC_BYTES)].to_vec(), Box::new(Cursor::new(piece).chain(input))))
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
