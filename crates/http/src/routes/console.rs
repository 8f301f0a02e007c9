//! Serves the console's files, which are built into the binary and contain no data.

use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY};
use axum::http::{HeaderValue, Uri};
use axum::response::Response;

use crate::cluster::Class;
use crate::openapi::Operation;
use crate::problem::Result;
use crate::reply;

/// Only our own files and API. With no Trusted Types policy, no string can become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! embed {
    ($($name:literal,)*) => {
        &[$((concat!("/console/", $name), include_str!(concat!("../../console/", $name)))),*]
    };
}

/// Each file's path and text.
static FILES: &[(&str, &str)] = embed![
    "api.js",
    "appearance.js",
    "bar.css",
    "cluster.js",
    "controls.css",
    "dialog.js",
    "dom.js",
    "events.js",
    "format.js",
    "freshness.js",
    "gone.js",
    "group.js",
    "groups.js",
    "icon.svg",
    "layout.css",
    "main.js",
    "pager.js",
    "poll.js",
    "produce.js",
    "rates.js",
    "record-row.js",
    "record-source.js",
    "records.js",
    "retention-bar.js",
    "retention-form.js",
    "retention-words.js",
    "retention.js",
    "settings.js",
    "sign-in.js",
    "theme.css",
    "topic.js",
    "topics.js",
    "trim.js",
    "welcome.js",
    "widgets.js",
];

pub fn operations() -> Vec<Operation> {
    vec![
        Operation::get("/", Class::Local, page, |spec| {
            spec.named("getConsole", "Open the console")
                .open()
                .reply(200, "The console.")
                .media("text/html", "Its page.")
        }),
        Operation::get("/console/{file}", Class::Local, file, |spec| {
            spec.named("getConsoleFile", "Get a file of the console")
                .open()
                .reply(200, "The file.")
                .media("text/javascript", "A module.")
                .media("text/css", "A style sheet.")
                .media("image/svg+xml", "The icon.")
        }),
    ]
}

async fn page() -> Response {
    serve("text/html; charset=utf-8", include_str!("../../console/index.html"))
}

async fn file(uri: Uri) -> Result<Response> {
    let Some((path, text)) = FILES.iter().find(|(path, _)| *path == uri.path()) else {
        return Err(super::unmatched::no_route(uri).await);
    };
    let media_type = match path.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(serve(media_type, text))
}

fn serve(media_type: &'static str, text: &'static str) -> Response {
    let mut response = reply::typed(media_type, text);
    let headers = response.headers_mut();
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    // An upgraded broker must not meet modules that were cached from the old one.
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    headers.insert(REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    response
}
