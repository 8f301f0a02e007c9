//! What `Content-Type` says of a body that is text. Nothing is guessed from the bytes.

use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode};
use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use lowwater_broker::Charge;
use lowwater_retention::Quoted;
use mime::Mime;

use super::size::check_size;
use crate::app::App;
use crate::problem::{Problem, Result};
use crate::work;

/// The most bytes of UTF-8 that one byte of any encoding becomes.
const GROWTH: usize = 3;

/// The encoding that `charset` names, or else UTF-8.
pub(super) fn charset(headers: &HeaderMap) -> Result<&'static Encoding> {
    let text = in_lower_case(headers);
    if !text.contains("charset") {
        return Ok(UTF_8);
    }
    let refuse = || {
        let detail = format!(
            "the charset in {} is not known; name one such as utf-8, utf-16 or windows-1252",
            Quoted(&text)
        );
        Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_encoding", detail)
    };
    let media_type: Mime = text.parse().map_err(|_| refuse())?;
    match media_type.get_param(mime::CHARSET).map_or("", |name| name.as_str()) {
        // Browsers take ASCII to mean Windows-1252, but what is sent under that name is UTF-8.
        "" | "ascii" | "us-ascii" => Ok(UTF_8),
        name => Encoding::for_label_no_replacement(name.as_bytes()).ok_or_else(refuse),
    }
}

/// Converts from the encoding that a byte-order mark names, or else from `declared`.
pub(super) async fn to_utf8(
    app: &App,
    declared: &'static Encoding,
    body: Bytes,
    charge: &mut Charge,
) -> Result<Bytes> {
    // The first of these begins with the mark of UTF-16, and would pass for it.
    if body.starts_with(b"\xff\xfe\0\0") || body.starts_with(b"\0\0\xfe\xff") {
        return Err(Problem::bad_request("invalid_encoding", "the body is UTF-32; send UTF-8"));
    }
    if Encoding::for_bom(&body).map_or(declared, |(marked, _)| marked) == UTF_8 {
        return Ok(body);
    }
    let room = GROWTH * body.len();
    app.charge(charge, room).await?;
    let text = work::sized(room, move || match declared.decode(&body) {
        (text, _, false) => Ok(Bytes::from(text.into_owned())),
        (_, used, true) => Err(Problem::bad_request(
            "invalid_encoding",
            format!("the body is not valid {}; name its charset in Content-Type", used.name()),
        )),
    });
    let text = text.await?;
    check_size(&app.options.limits, text.len() as u64)?;
    Ok(text)
}

/// Confluent's REST Proxy has records of our shape, but only its `json` form means by `value` what
/// we do. In the others it is base64, or is to be encoded by a schema.
pub fn refuse_foreign_records(headers: &HeaderMap) -> Result<()> {
    let text = in_lower_case(headers);
    if text.strip_prefix("application/vnd.kafka.").is_none_or(|form| form.starts_with("json.")) {
        return Ok(());
    }
    let detail = format!(
        "records of Content-Type {} are not taken; send application/json, with bytes in \
         \"value_base64\" and \"key_base64\"",
        Quoted(&text)
    );
    Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_media_type", detail))
}

fn in_lower_case(headers: &HeaderMap) -> String {
    let bytes = headers.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    String::from_utf8_lossy(bytes).to_ascii_lowercase()
}
