//! Which encoding some text is in, as far as that can be known without guessing. The command line
//! reads files by the same rules.

use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode};
use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::Charge;
use super::body::check_size;
use crate::problem::{Problem, Quoted, Result};
use crate::{App, work};

const SAMPLE_BYTES: usize = 1024;
/// The most bytes of UTF-8 that one byte of any encoding becomes.
const GROWTH: usize = 3;

/// The encoding of this name, as browsers or Python spell it.
pub fn named(name: &str) -> Option<&'static Encoding> {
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
pub fn choose(declared: Option<&'static Encoding>, start: &[u8]) -> Option<&'static Encoding> {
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

/// The `charset` of `Content-Type`.
pub(super) fn declared(headers: &HeaderMap) -> Result<Option<&'static Encoding>> {
    let Some(content_type) = headers.get(CONTENT_TYPE) else { return Ok(None) };
    let content_type = String::from_utf8_lossy(content_type.as_bytes());
    let mut parameters = content_type.split(';').filter_map(|it| it.split_once('='));
    let charset = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"));
    let name = charset.map_or("", |(_, name)| name.trim().trim_matches('"'));
    if name.is_empty() || name.eq_ignore_ascii_case("binary") {
        return Ok(None);
    }
    named(name).map(Some).ok_or_else(|| {
        let detail = format!(
            "the charset {} is not known; name one such as utf-8, utf-16 or windows-1252",
            Quoted(name)
        );
        Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_encoding", detail)
    })
}

pub(super) async fn to_utf8(
    app: &App,
    declared: Option<&'static Encoding>,
    body: Bytes,
    charge: &mut Charge,
) -> Result<Bytes> {
    let Some(encoding) = choose(declared, &body).filter(|encoding| *encoding != UTF_8) else {
        return Ok(body);
    };
    let room = GROWTH * body.len();
    app.charge(charge, room).await?;
    let text = work::sized(room, move || {
        let text = encoding.decode_without_bom_handling_and_without_replacement(&body);
        text.map(|text| Bytes::from(text.into_owned())).ok_or_else(|| {
            let name = encoding.name();
            let detail = format!("the body is not valid {name}; name its charset in Content-Type");
            Problem::bad_request("invalid_encoding", detail)
        })
    });
    let text = text.await?;
    check_size(&app.options.limits, text.len() as u64)?;
    Ok(text)
}
