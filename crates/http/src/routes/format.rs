//! Chooses the form of a read's reply from `Accept`.

use axum::body::Body;
use axum::http::HeaderMap;
use axum::http::header::ACCEPT;
use axum::response::Response;

use crate::reply;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Json,
    Lines,
    Events,
    Batches,
}

impl Format {
    /// The known type that the client likes best, the first among equals. With none, JSON.
    pub fn accepted(headers: &HeaderMap) -> Self {
        let lists = headers.get_all(ACCEPT).iter().filter_map(|list| list.to_str().ok());
        let offers = lists.flat_map(|list| list.split(',')).filter_map(Self::with_quality);
        offers.fold((Self::Json, 0.0), |best, offer| if offer.1 > best.1 { offer } else { best }).0
    }

    /// A 200 in this format.
    pub fn reply(self, body: impl Into<Body>) -> Response {
        reply::typed(self.media_type(), body)
    }

    pub fn media_type(self) -> &'static str {
        match self {
            Self::Json => reply::JSON,
            Self::Lines => "application/x-ndjson",
            Self::Events => "text/event-stream",
            Self::Batches => "application/vnd.kafka.batches",
        }
    }

    fn with_quality(offer: &str) -> Option<(Self, f32)> {
        let mut parts = offer.split(';').map(str::trim);
        let name = parts.next()?;
        let mut formats = [Self::Json, Self::Lines, Self::Events, Self::Batches].into_iter();
        let format = formats.find(|format| format.media_type().eq_ignore_ascii_case(name))?;
        Some((format, parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0)))
    }
}
