//! A key or a group's name may be given in the query, with `-` in its place in the path.
//!
//! These two can contain `/` and `..`, which proxies and browsers resolve in a path even when they
//! are percent-encoded. So the key `../../orders` would reach us as the route of a topic.
//!
//! The name is moved into the path before the request is routed, so nothing else knows two forms.

use axum::extract::FromRequestParts;
use axum::http::Uri;
use axum::http::request::Parts;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use super::query::{self, parameters};
use crate::problem::{Problem, Result};

/// Where a path has such a name.
pub struct FreeName<'a> {
    /// The parameter that can give it.
    pub parameter: &'static str,
    before: &'a str,
    name: &'a str,
    after: &'a str,
}

impl<'a> FreeName<'a> {
    pub fn of(path: &'a str) -> Option<Self> {
        let (parameter, name, after) = match path.strip_prefix("/v1/groups/") {
            Some(rest) => {
                let (name, after) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                ("group", name, after)
            }
            None => {
                let (_topic, rest) = path.strip_prefix("/v1/topics/")?.split_once('/')?;
                ("key", rest.strip_prefix("keys/")?, "")
            }
        };
        let before = &path[..path.len() - name.len() - after.len()];
        Some(Self { parameter, before, name, after })
    }
}

/// Leaves a name that is wrongly given where it is, for its route to refuse.
pub fn move_name_into_path(uri: &mut Uri) {
    if let Ok(Some(moved)) = moved(uri) {
        *uri = moved;
    }
}

/// `None` if the query has no name.
fn moved(uri: &Uri) -> Result<Option<Uri>> {
    let Some(FreeName { parameter, before, name, after }) = FreeName::of(uri.path()) else {
        return Ok(None);
    };
    let Some((given, others)) = query::take(uri, parameter)? else { return Ok(None) };
    let refuse = |fault| Problem::invalid(format!("\"{parameter}\" {fault}"));
    if name != "-" {
        return Err(refuse("is in both the path and the query; put - in its place in the path"));
    } else if given.is_empty() {
        return Err(refuse("is empty; check that the variable which contains it is set"));
    }
    let name = percent_encode(&given, NON_ALPHANUMERIC);
    let moved = format!("{before}{name}{after}?{others}").parse();
    moved.map(Some).map_err(|_| refuse("is too long for a URL; use a shorter one"))
}

/// Marks a route that takes no parameters of its own, and refuses any.
pub struct NoQuery;

impl<S: Sync> FromRequestParts<S> for NoQuery {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        match FreeName::of(parts.uri.path()) {
            Some(name) => {
                parameters(&parts.uri, [name.parameter])?;
                // It is still in the query only if it could not be moved, and this says why.
                moved(&parts.uri).map(|_| Self)
            }
            None => parameters(&parts.uri, []).map(|_| Self),
        }
    }
}
