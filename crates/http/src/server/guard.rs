//! Keeps web pages from driving a broker that the browser can reach.
//!
//! A page of another origin shows itself in `Origin` or `Sec-Fetch-Site`. A page whose own name was
//! pointed at this machine (DNS rebinding) looks like the same origin, and shows itself in `Host`.
//! Browsers always send `Host`, so a request without one is let in. Such a page has no token, so
//! with authentication on any `Host` will do.

use std::net::IpAddr;

use axum::http::header::{HOST, ORIGIN};
use axum::http::{HeaderName, HeaderValue, Method, Request, StatusCode};
use lowwater_retention::Quoted;

use crate::Options;
use crate::app::App;
use crate::problem::{Problem, Result};

static SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

pub fn check<B>(app: &App, request: &Request<B>) -> Result<()> {
    let (options, headers) = (&*app.options, request.headers());
    let refuse = |code, detail: String| Err(Problem::new(StatusCode::FORBIDDEN, code, detail));
    let shown =
        |value: &HeaderValue| Quoted(&String::from_utf8_lossy(value.as_bytes())).to_string();
    const REMEDY: &str = "list its origin with --cors-origin, or serve both under one origin";

    if !app.broker.access().requires_sign_in()
        && let Some(host) = headers.get_all(HOST).iter().find(|host| !is_ours(options, host))
    {
        let detail = format!(
            "this broker does not answer to Host {}; address it {}, \
             or start it with --advertise and that name",
            shown(host),
            if options.is_public { "by IP address" } else { "as localhost, 127.0.0.1 or [::1]" }
        );
        return refuse("foreign_host", detail);
    }
    if super::cors::listed_origin(options, headers).is_some() {
        return Ok(());
    }
    let is_foreign = |origin: &&HeaderValue| !is_same_origin(origin, headers.get(HOST));
    if let Some(origin) = headers.get_all(ORIGIN).iter().find(is_foreign) {
        let detail =
            format!("pages from Origin {} may not use this broker; {REMEDY}", shown(origin));
        return refuse("foreign_origin", detail);
    }
    // The console's page contains no data and cannot be framed, so any site may link to it.
    let is_console = request.method() == Method::GET && request.uri().path() == "/";
    if !is_console && headers.get_all(&SEC_FETCH_SITE).iter().any(|site| site == "cross-site") {
        let detail = format!("Sec-Fetch-Site says that another site made this request; {REMEDY}");
        return refuse("foreign_origin", detail);
    }
    Ok(())
}

fn is_ours(options: &Options, host: &HeaderValue) -> bool {
    let Ok(name) = host.to_str().map(host_name) else { return false };
    // A stranger cannot point an address anywhere, nor register a name that has no dot.
    let is_safe = match name.parse::<IpAddr>() {
        Ok(address) => options.is_public || address.to_canonical().is_loopback(),
        Err(_) => {
            name.eq_ignore_ascii_case("localhost") || (options.is_public && !name.contains('.'))
        }
    };
    is_safe || options.extra_hosts.iter().any(|extra| host_name(extra).eq_ignore_ascii_case(name))
}

/// An authority without its port, and an IPv6 address without its brackets.
fn host_name(authority: &str) -> &str {
    let name = match authority.rsplit_once(':') {
        Some((name, port))
            if port.bytes().all(|byte| byte.is_ascii_digit())
                && (name.ends_with(']') || !name.contains(':')) =>
        {
            name
        }
        _ => authority,
    };
    name.strip_prefix('[').and_then(|name| name.strip_suffix(']')).unwrap_or(name)
}

/// Either scheme will do, since a proxy in front may be the one that speaks TLS.
fn is_same_origin(origin: &HeaderValue, host: Option<&HeaderValue>) -> bool {
    let origin = origin.as_bytes();
    let authority = origin.strip_prefix(b"http://").or_else(|| origin.strip_prefix(b"https://"));
    authority
        .zip(host)
        .is_some_and(|(authority, host)| authority.eq_ignore_ascii_case(host.as_bytes()))
}
