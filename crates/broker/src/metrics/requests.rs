//! How long requests take, by their kind.

use std::time::Duration;

use lowwater_store::seconds_histogram;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;

type Labels = [(&'static str, &'static str); 4];

/// What a request is counted under. Nothing in it comes from a client, so the kinds are few.
#[derive(Clone, Copy, Debug)]
pub struct RequestKind {
    pub protocol: &'static str,
    /// Empty if the protocol has none.
    pub method: &'static str,
    pub call: &'static str,
}

/// The requests that protocols have answered.
pub(crate) struct Requests(pub(super) Family<Labels, Histogram>);

impl Default for Requests {
    fn default() -> Self {
        Self(Family::new_with_constructor(seconds_histogram))
    }
}

impl Requests {
    pub(super) fn note(&self, kind: RequestKind, outcome: &'static str, duration: Duration) {
        let RequestKind { protocol, method, call } = kind;
        let labels =
            [("protocol", protocol), ("method", method), ("call", call), ("outcome", outcome)];
        self.0.get_or_create(&labels).observe(duration.as_secs_f64());
    }
}
