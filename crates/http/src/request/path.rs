//! The variable parts of a path.

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use lowwater_retention::Quoted;
use serde::de::DeserializeOwned;

use crate::problem::{Problem, Result};

/// axum's `Path`, refusing with a problem. `T` is a `String` or a tuple of them, so that only
/// decoding can fail.
pub struct Segments<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Segments<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let segments = Path::from_request_parts(parts, state).await;
        segments.map(|Path(segments)| Self(segments)).map_err(|_| {
            let path = Quoted(parts.uri.path());
            let detail = format!("a name in {path} is not UTF-8; percent-encode its UTF-8 bytes");
            Problem::bad_request("invalid_name", detail)
        })
    }
}
