//! Lets pages of the listed origins call the broker (CORS).
//!
//! - With no origin listed, no request or reply is touched.
//! - A preflight carries no token, so it is answered before anyone is signed in. It is the same
//!   for every path, and so tells nothing.
//! - Cookies are never allowed: a page proves itself only by the token that it sends.

use axum::http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN,
    VARY,
};
use axum::http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use axum::response::{IntoResponse, Response};

use crate::Options;

const ANY: &str = "*";
const METHODS: &str = "GET, HEAD, PUT, POST, PATCH, DELETE";
/// The wildcard does not cover `Authorization`.
const REQUEST_HEADERS: &str = "Authorization, *";
const EXPOSED_HEADERS: &str = "Lowwater-Cursor, Lowwater-Next-Offset, Lowwater-Low-Water-Mark, \
    Lowwater-High-Water-Mark, ETag, Retry-After, WWW-Authenticate, Allow";
const PREFLIGHT_SECONDS: &str = "600";

impl Options {
    /// Refuses `*` among `cors_origins` for a broker that asks for no token.
    pub fn check_cors_origins(
        origins: &[String],
        requires_sign_in: bool,
    ) -> Result<(), &'static str> {
        if !requires_sign_in && origins.iter().any(|origin| origin == ANY) {
            return Err(
                "the CORS origin * would let any web page use this broker, which asks for \
                        no token; list the origins, or set an admin token",
            );
        }
        Ok(())
    }
}

/// Keeps an embedding program that skipped the check from opening its broker to every page.
pub fn drop_refused(options: &mut Options, requires_sign_in: bool) {
    if let Err(fault) = Options::check_cors_origins(&options.cors_origins, requires_sign_in) {
        tracing::error!("{fault}; until then it is ignored");
        options.cors_origins.retain(|origin| origin != ANY);
    }
}

/// The request's `Origin`, if it has just one and that is listed.
pub fn listed_origin<'a>(options: &Options, headers: &'a HeaderMap) -> Option<&'a HeaderValue> {
    if options.cors_origins.is_empty() {
        return None;
    }
    let mut given = headers.get_all(ORIGIN).iter();
    let origin = given.next().filter(|_| given.next().is_none())?;
    let matches = |it: &String| it == ANY || it.as_bytes().eq_ignore_ascii_case(origin.as_bytes());
    options.cors_origins.iter().any(matches).then_some(origin)
}

pub fn is_preflight<B>(request: &Request<B>) -> bool {
    request.method() == Method::OPTIONS
        && request.headers().contains_key(ACCESS_CONTROL_REQUEST_METHOD)
}

pub fn preflight_reply() -> Response {
    let headers = [
        (ACCESS_CONTROL_ALLOW_METHODS, METHODS),
        (ACCESS_CONTROL_ALLOW_HEADERS, REQUEST_HEADERS),
        (ACCESS_CONTROL_MAX_AGE, PREFLIGHT_SECONDS),
    ];
    (StatusCode::NO_CONTENT, headers).into_response()
}

/// Lets `origin` read a reply. Replies to others vary too, or a cache could hand it one of theirs.
pub fn mark(options: &Options, origin: Option<HeaderValue>, headers: &mut HeaderMap) {
    if !options.cors_origins.is_empty() {
        headers.append(VARY, HeaderValue::from_static("Origin"));
    }
    if let Some(origin) = origin {
        headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED_HEADERS));
    }
}
