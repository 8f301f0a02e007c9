//! The whole reply to a connection that is not served, written without an HTTP server's help.

use std::sync::{Arc, LazyLock};

use axum::http::header::{CONNECTION, CONTENT_LENGTH};
use axum::http::{HeaderValue, Request, StatusCode};
use axum::response::{IntoResponse, Response};
use lowwater_net::Refusal;

use super::cors;
use crate::Options;
use crate::problem::Problem;
use crate::routes::Comeback;

/// As many as hyper takes.
const MAX_HEADERS: usize = 100;

/// For plain HTTP on a port that speaks TLS.
pub static NOT_TLS: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let problem =
        Problem::bad_request("tls_required", "this port speaks only TLS; use an https:// URL");
    let body = problem.to_json();
    encode(&Options::default(), None, problem.into_response(), &body)
});

/// For a connection that is one too many.
pub fn no_seat(options: Arc<Options>) -> Refusal {
    Arc::new(move |opening| {
        let detail = format!(
            "the broker has its limit of {} connections; try again, close idle ones, or raise \
             max.connections",
            options.seats.limit()
        );
        let problem = Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too_many_connections", detail);
        let request = head_in(opening).unwrap_or_default();
        let (body, head) = match Comeback::for_stream(&request) {
            Some(comeback) => (comeback.event(&problem.to_json()), Comeback::head()),
            None => (problem.to_json(), problem.into_response()),
        };
        encode(&options, cors::listed_origin(&options, request.headers()).cloned(), head, &body)
    })
}

/// As much of a request's head as these bytes contain in whole lines.
fn head_in(opening: &[u8]) -> Option<Request<()>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut head = httparse::Request::new(&mut headers);
    head.parse(opening).ok()?;
    let request = Request::builder().method(head.method?).uri(head.path?);
    let headers = head.headers.iter().take_while(|header| !header.name.is_empty());
    headers.fold(request, |it, header| it.header(header.name, header.value)).body(()).ok()
}

fn encode(
    options: &Options,
    origin: Option<HeaderValue>,
    mut head: Response,
    body: &[u8],
) -> Vec<u8> {
    let mut out = format!("HTTP/1.1 {}\r\n", head.status()).into_bytes();
    let headers = head.headers_mut();
    super::exchange::mark(options, origin, headers);
    headers.insert(CONTENT_LENGTH, body.len().into());
    headers.insert(CONNECTION, HeaderValue::from_static("close"));
    for (name, value) in &*headers {
        out.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    [&out[..], b"\r\n", body].concat()
}
