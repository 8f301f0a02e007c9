//! A record's value, read in place from a reply.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lowwater_command::Result;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::reply::unexpected;

/// A record's value, in whichever form it came.
#[derive(Deserialize)]
pub struct Record<'a> {
    #[serde(borrow)]
    value: Option<&'a RawValue>,
    #[serde(borrow, default)]
    value_text: Cow<'a, str>,
    value_base64: Option<String>,
}

impl Record<'_> {
    /// The stored bytes. A tombstone has none.
    pub fn value(&self) -> Result<Cow<'_, [u8]>> {
        match &self.value_base64 {
            Some(text) => BASE64_STANDARD.decode(text).map(Cow::Owned).map_err(unexpected),
            None => {
                Ok(Cow::Borrowed(self.value.map_or(&*self.value_text, RawValue::get).as_bytes()))
            }
        }
    }
}
