//! Refuses a body that is not what it would be taken for: one that is still coded, or only a part.

use axum::http::header::{CONTENT_RANGE, TRANSFER_ENCODING};
use axum::http::{Method, Request, StatusCode};

use crate::problem::{Problem, Result};

pub fn check_framing<B>(request: &Request<B>) -> Result<()> {
    let headers = request.headers();
    // hyper undoes the last coding, `chunked`, and passes over any before it (RFC 9112, 6.1).
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
    if codings.next().is_some_and(|first| !first.as_bytes().eq_ignore_ascii_case(b"chunked"))
        || codings.next().is_some()
    {
        let detail = "Transfer-Encoding can only be chunked, so nothing was done; name gzip or \
                      zstd in Content-Encoding";
        return Err(Problem::new(StatusCode::NOT_IMPLEMENTED, "unsupported_encoding", detail));
    }
    // RFC 9110, 14.5.
    if request.method() == Method::PUT && headers.contains_key(CONTENT_RANGE) {
        return Err(Problem::invalid(
            "a PUT cannot replace a part, so nothing was done; drop Content-Range, and send the \
             whole body",
        ));
    }
    Ok(())
}
