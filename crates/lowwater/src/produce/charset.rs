//! Turns the input into UTF-8, a piece at a time.
//!
//! - A byte-order mark decides, then `--encoding`, then the first piece that is not all ASCII.
//! - A guess is always announced, and a weak one is never acted on.
//! - No byte is ever replaced. What is not UTF-8 in UTF-8 input is left for the format to judge.

use std::str::FromStr;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{
    Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1251, WINDOWS_1252,
};

use crate::error::{Result, failure};
use crate::output;

/// With fewer bytes beyond ASCII than this, code pages cannot be told apart.
const ENOUGH_EVIDENCE: usize = 12;
const SAMPLE_BYTES: usize = 1024;
const EXCERPT_BYTES: usize = 12;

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
        named(name)
            .map(Self::Text)
            .ok_or("give an encoding such as utf-8, utf-16le, windows-1252 or shift_jis, or binary")
    }
}

enum State {
    Start(Option<Declared>),
    /// Only ASCII has come, which reads the same in every encoding that is left.
    Undecided,
    Unchanged,
    /// Guessed to be Windows-1252. Lines in UTF-8 stay, since files get appended to.
    Western,
    Decoding(Decoder),
}

pub struct Transcoder {
    state: State,
    /// Whether the format can store bytes that are not text.
    takes_bytes: bool,
}

impl Transcoder {
    pub fn new(declared: Option<Declared>, takes_bytes: bool) -> Self {
        Self { state: State::Start(declared), takes_bytes }
    }

    /// Appends `piece` to `out`, and returns how many of its last bytes must be offered again
    /// with the next. After an error, `out` has what came before the fault.
    pub fn convert(&mut self, piece: &[u8], is_last: bool, out: &mut Vec<u8>) -> Result<usize> {
        if let State::Start(declared) = self.state {
            self.state = first_state(declared, piece)?;
        }
        let is_open = matches!(self.state, State::Undecided | State::Western) && !is_last;
        let held = if is_open { unfinished_bytes(piece) } else { 0 };
        let piece = &piece[..piece.len() - held];
        if matches!(self.state, State::Undecided) && !piece.is_ascii() {
            self.state = self.guess(piece)?;
        }
        match &mut self.state {
            State::Decoding(decoder) => decode(decoder, piece, is_last, out)?,
            State::Western => {
                for line in piece.split_inclusive(|byte| *byte == b'\n') {
                    match str::from_utf8(line) {
                        Ok(_) => out.extend_from_slice(line),
                        Err(_) => out.extend_from_slice(read_as(WINDOWS_1252, line).as_bytes()),
                    }
                }
            }
            _ => out.extend_from_slice(piece),
        }
        Ok(held)
    }

    fn guess(&self, piece: &[u8]) -> Result<State> {
        if is_mostly_utf8(piece) || piece.iter().any(is_binary) {
            return Ok(State::Unchanged);
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(piece, false);
        let guess = detector.guess(None, Utf8Detection::Deny);
        let is_weak = piece.iter().filter(|byte| !byte.is_ascii()).count() < ENOUGH_EVIDENCE;
        let is_western = read_as(guess, piece) == read_as(WINDOWS_1252, piece);
        // Western words seldom have three accents in a row, but words in other alphabets look so.
        let has_run = piece.windows(3).any(|run| run.iter().all(|byte| *byte >= 0xc0));
        // Bytes that stand alone on their lines may as well be binary values.
        let is_in_text = piece
            .split(|byte| *byte == b'\n')
            .any(|line| !line.is_ascii() && line.iter().any(u8::is_ascii_graphic));
        if is_weak && (has_run || !is_western || !is_in_text) {
            let guess = if is_western { WINDOWS_1251 } else { guess };
            let [western, other] = [WINDOWS_1252, guess].map(|it| reading(it, piece));
            let doubt = format!(
                "the input is not UTF-8, and may be {western} or {other}; say which with --encoding"
            );
            if !self.takes_bytes {
                return Err(failure!("{doubt}"));
            }
            output::note(&format!("warning: {doubt}. Its bytes are stored as they are."));
            return Ok(State::Unchanged);
        }
        let guess = if is_weak { WINDOWS_1252 } else { guess };
        output::note(&format!(
            "The input is not UTF-8. Reading it as {}; if that is wrong, give --encoding.",
            reading(guess, piece)
        ));
        Ok(if guess == WINDOWS_1252 { State::Western } else { decoding(guess) })
    }
}

/// The encoding of this name, as browsers or Python spell it.
fn named(name: &str) -> Option<&'static Encoding> {
    let name = name.trim().to_ascii_lowercase();
    let label = match name.replace('_', "-").as_str() {
        // Browsers take ASCII to mean Windows-1252, but what is sent under that name is UTF-8.
        "ascii" | "us-ascii" | "utf-8-sig" => "utf-8",
        "latin-1" => "latin1",
        "utf16" | "utf16le" | "utf-16-le" => "utf-16le",
        "utf16be" | "utf-16-be" => "utf-16be",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "macroman" | "mac-roman" => "macintosh",
        _ => &name,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
}

/// The encoding of text that begins with `start`: by its byte-order mark, else as declared, else
/// UTF-16 if it plainly is.
fn choose(declared: Option<&'static Encoding>, start: &[u8]) -> Option<&'static Encoding> {
    let start = &start[..start.len().min(SAMPLE_BYTES)];
    let marked = Encoding::for_bom(start).map(|(encoding, _)| encoding);
    // Binary lines may begin with UTF-16's mark by chance. A line feed in UTF-16 has a zero byte.
    let is_borne_out = start.contains(&0) || !start.contains(&b'\n') || start.len() == SAMPLE_BYTES;
    let marked = marked.filter(|encoding| *encoding == UTF_8 || is_borne_out);
    match declared {
        // The name UTF-16 leaves the order of the bytes open.
        Some(encoding) if encoding != UTF_16LE => marked.or(declared),
        _ => marked.or_else(|| unmarked_utf16(start)).or(declared),
    }
}

fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let is_text = |unit: fn([u8; 2]) -> u16| {
        let units = || start.as_chunks().0.iter().map(|pair| unit(*pair));
        let ascii = units().filter(|unit| *unit < 0x80).count();
        let is_line = ascii == units().count() || units().any(|unit| unit == 0x0a);
        ascii > 1 && is_line && !units().any(|unit| matches!(unit, 0..=8 | 0x0e..=0x1f))
    };
    memchr::memchr(0, start)?;
    (is_text(u16::from_le_bytes).then_some(UTF_16LE))
        .or_else(|| is_text(u16::from_be_bytes).then_some(UTF_16BE))
}

fn first_state(declared: Option<Declared>, start: &[u8]) -> Result<State> {
    let declared = match declared {
        Some(Declared::Binary) => return Ok(State::Unchanged),
        Some(Declared::Text(encoding)) => Some(encoding),
        None => None,
    };
    if start.starts_with(b"\xff\xfe\0\0") || start.starts_with(b"\0\0\xfe\xff") {
        return Err(failure!("the input is UTF-32; pipe it through iconv -f UTF-32 -t UTF-8"));
    }
    Ok(match choose(declared, start) {
        Some(encoding) if encoding == UTF_8 => State::Unchanged,
        Some(encoding) => decoding(encoding),
        None => State::Undecided,
    })
}

fn decoding(encoding: &'static Encoding) -> State {
    State::Decoding(encoding.new_decoder_with_bom_removal())
}

fn decode(decoder: &mut Decoder, piece: &[u8], is_last: bool, out: &mut Vec<u8>) -> Result<()> {
    let room = decoder.max_utf8_buffer_length_without_replacement(piece.len());
    let start = out.len();
    out.resize(start + room.expect("a piece is small"), 0);
    let (result, _, written) =
        decoder.decode_to_utf8_without_replacement(piece, &mut out[start..], is_last);
    out.truncate(start + written);
    match result {
        DecoderResult::InputEmpty => Ok(()),
        _ => Err(failure!(
            "this is not valid {}; correct it, or name the input's encoding with --encoding",
            decoder.encoding().name()
        )),
    }
}

/// How many of the last bytes may be the start of a UTF-8 character.
fn unfinished_bytes(piece: &[u8]) -> usize {
    let is_unfinished = |count: &usize| {
        str::from_utf8(&piece[piece.len() - count..])
            .is_err_and(|error| error.valid_up_to() == 0 && error.error_len().is_none())
    };
    (1..=piece.len().min(3)).find(is_unfinished).unwrap_or(0)
}

/// Other encodings seldom make a valid character by chance, so this is UTF-8 with some damage.
fn is_mostly_utf8(piece: &[u8]) -> bool {
    let invalid: usize = piece.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
    let valid = piece.utf8_chunks().flat_map(|chunk| chunk.valid().bytes());
    invalid <= valid.filter(|byte| matches!(byte, 0xc2..)).count()
}

/// Text has tabs, line ends, form feeds, colour codes and DOS's end mark, but no other controls.
fn is_binary(byte: &u8) -> bool {
    matches!(byte, 0..=8 | 0x0e..=0x19 | 0x1c..=0x1f)
}

fn read_as(encoding: &'static Encoding, bytes: &[u8]) -> String {
    encoding.decode_without_bom_handling(bytes).0.into_owned()
}

/// `windows-1252 ("Zoë Müller")`: the name, and how it reads the first doubtful bytes.
fn reading(encoding: &'static Encoding, piece: &[u8]) -> String {
    let at = Encoding::ascii_valid_up_to(piece);
    let line_start = memchr::memrchr2(b'\n', b'\r', &piece[..at]).map_or(0, |end| end + 1);
    let start = line_start.max(at.saturating_sub(EXCERPT_BYTES));
    let text = read_as(encoding, &piece[start..piece.len().min(at + 4 * EXCERPT_BYTES)]);
    let excerpt: String =
        text.chars().take_while(|it| !matches!(it, '\n' | '\r')).take(2 * EXCERPT_BYTES).collect();
    format!("{} ({excerpt:?})", encoding.name())
}
