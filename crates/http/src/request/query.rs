//! The query string, decoded as a form: `+` is a space.

use std::borrow::Cow;

use axum::http::Uri;
use percent_encoding::percent_decode_str;

use super::{Input, names};
use crate::problem::Result;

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

/// The bytes of the parameter called `name` if it is given, and the query without it.
pub(super) fn take(uri: &Uri, name: &'static str) -> Result<Option<(Vec<u8>, String)>> {
    let [encoded] = names::PARAMETER.sort(&[name], given(uri).filter(|it| it.0 == name))?;
    let others = || Vec::from_iter(pairs(uri).filter(|pair| split(pair).0 != name)).join("&");
    Ok(Parameter { name, encoded }.bytes().map(|bytes| (bytes, others())))
}

fn given(uri: &Uri) -> impl Iterator<Item = (Cow<'_, str>, &str)> {
    pairs(uri).map(split)
}

fn pairs(uri: &Uri) -> impl Iterator<Item = &str> {
    uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty())
}

/// The name, decoded, and the value as it was sent.
fn split(pair: &str) -> (Cow<'_, str>, &str) {
    let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
    (percent_decode_str(name).decode_utf8_lossy(), value)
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
