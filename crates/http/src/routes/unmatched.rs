//! The replies for requests that match no route.

use axum::http::{Method, StatusCode, Uri};
use lowwater_retention::Quoted;

use crate::problem::Problem;

pub async fn no_route(uri: Uri) -> Problem {
    let remedy = match uri.path() {
        path if path.len() > 1 && path.ends_with('/') => "drop the slash at its end",
        _ => "start from /v1/topics, /v1/topics/NAME/records or /v1/groups",
    };
    let detail = format!("there is no route {}; {remedy}", Quoted(uri.path()));
    Problem::new(StatusCode::NOT_FOUND, "route_not_found", detail)
}

pub async fn wrong_method(method: Method, uri: Uri) -> Problem {
    let (path, method) = (Quoted(uri.path()), Quoted(method.as_str()));
    let detail = format!("{path} does not take {method}; use a method from the Allow header");
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail)
}
