//! Compressed bodies. They are decoded in steps, each paid for first, so that a small body that
//! expands without end is stopped at the limit, and no thread is used while it waits for memory.

use std::io::{self, Cursor, Read};

use axum::http::header::CONTENT_ENCODING;
use axum::http::{HeaderMap, StatusCode};
use bytes::Bytes;
use lowwater_broker::Charge;
use lowwater_retention::Quoted;

use super::size::check_size;
use crate::app::App;
use crate::problem::{Problem, Result};
use crate::work;

const FIRST_STEP_BYTES: usize = 32 << 10;
const LARGEST_STEP_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
pub enum Encoding {
    Gzip,
    Zstd,
}

impl Encoding {
    /// What `Content-Encoding` names, or `None` for a plain body.
    pub fn of(headers: &HeaderMap) -> Result<Option<Self>> {
        let values = headers.get_all(CONTENT_ENCODING).iter();
        let names: Vec<_> = values.map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
        match names.join(", ").to_ascii_lowercase().as_str() {
            "" | "identity" => Ok(None),
            "gzip" | "x-gzip" => Ok(Some(Self::Gzip)),
            "zstd" => Ok(Some(Self::Zstd)),
            other => Err(Problem::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "unsupported_encoding",
                format!("Content-Encoding cannot be {}; use gzip, zstd or none", Quoted(other)),
            )),
        }
    }

    pub async fn decode(self, app: &App, encoded: Bytes, charge: &mut Charge) -> Result<Bytes> {
        let limits = &app.options.limits;
        let encoded_bytes = encoded.len();
        let mut decoder = self.decoder(encoded).map_err(|error| self.refuse(&error))?;
        let mut decoded = Vec::new();
        loop {
            let step = decoded.len().clamp(FIRST_STEP_BYTES, LARGEST_STEP_BYTES);
            let goal = decoded.len() + step;
            app.charge(charge, step).await?;
            (decoder, decoded) = work::sized(encoded_bytes + goal, move || {
                let read = decoder.by_ref().take(step as u64).read_to_end(&mut decoded);
                read.map(|_| (decoder, decoded)).map_err(|error| self.refuse(&error))
            })
            .await?;
            check_size(limits, decoded.len() as u64)?;
            if decoded.len() < goal {
                return Ok(decoded.into());
            }
        }
    }

    fn decoder(self, encoded: Bytes) -> io::Result<Box<dyn Read + Send>> {
        let encoded = Cursor::new(encoded);
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(encoded)),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(encoded)?),
        })
    }

    fn refuse(self, error: &io::Error) -> Problem {
        let name = match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
        };
        let detail = format!(
            "the body is not valid {name} ({error}); compress it again, or drop Content-Encoding"
        );
        Problem::bad_request("invalid_encoding", detail)
    }
}
