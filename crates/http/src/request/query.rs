//! The query string, decoded as a form: `+` is a space.

use std::borrow::Cow;

use axum::extract::FromRequestParts;
use axum::http::Uri;
use axum::http::request::Parts;
use percent_encoding::percent_decode_str;

use super::{Input, names};
use crate::problem::{Problem, Result};

/// A parameter that the route takes, given or not.
pub struct Parameter<'a> {
    name: &'static str,
    encoded: Option<&'a str>,
}

/// The parameters called `known`, in that order. Any other is refused, and so is a repeat.
pub fn parameters<'a, const N: usize>(
    uri: &'a Uri,
    known: [&'static str; N],
) -> Result<[Parameter<'a>; N]> {
    let values = names::PARAMETER.sort(&known, given(uri))?;
    Ok(std::array::from_fn(|at| Parameter { name: known[at], encoded: values[at] }))
}

pub fn has_parameter(uri: &Uri, name: &str) -> bool {
    given(uri).any(|(given, _)| given == name)
}

/// Each name, decoded, and its value as it was sent.
fn given(uri: &Uri) -> impl Iterator<Item = (Cow<'_, str>, &str)> {
    let pairs = uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
    let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.map(|(name, value)| (percent_decode_str(name).decode_utf8_lossy(), value))
}

impl<'a> Parameter<'a> {
    /// The value's bytes, which need not be text.
    pub fn bytes(&self) -> Option<Vec<u8>> {
        Some(percent_decode_str(&self.encoded?.replace('+', " ")).collect())
    }

    /// The value as text, if there is one.
    pub fn input(&self) -> Option<Input<'a>> {
        let text = String::from_utf8_lossy(&self.bytes()?).into_owned();
        Some(Input::new(self.name, text))
    }

    /// The value as `read` understands it, if there is one.
    pub fn read<T>(&self, read: impl FnOnce(&Input<'a>) -> Result<T>) -> Result<Option<T>> {
        self.input().as_ref().map(read).transpose()
    }
}

/// Marks a route that takes no parameters, and refuses any.
pub struct NoQuery;

impl<S: Sync> FromRequestParts<S> for NoQuery {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        parameters(&parts.uri, []).map(|[]| Self)
    }
}
