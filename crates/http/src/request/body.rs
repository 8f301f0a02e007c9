//! Reads a whole body into memory, within the limits on its size, its time and the shared budget.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use bytes::Bytes;
use futures_util::future::OptionFuture;
use http_body_util::BodyExt;
use lowwater_broker::Charge;
use lowwater_broker::{AccessError, Error, FREE_BYTES};
use lowwater_retention::units::format_duration;
use tokio::time::{Instant, timeout_at};

use super::encoding::Encoding;
use super::size::check_size;
use super::{content_type, line_end};
use crate::app::{App, State};
use crate::problem::{Problem, Result};
use crate::{Limits, work};

/// What the broker keeps for each record of a request, beside its bytes.
const RECORD_BYTES: usize = 32;

/// A request's body, decoded.
pub struct Payload {
    bytes: Bytes,
    /// How much more than the bytes themselves parsing them will build.
    growth: usize,
    charge: Charge,
}

impl FromRequest<Arc<App>> for Payload {
    type Rejection = Problem;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self> {
        Self::read_text(app, request).await
    }
}

impl Payload {
    /// A body that is JSON or lines, in UTF-8 whatever it was sent in.
    pub async fn read_text(app: &App, request: Request) -> Result<Self> {
        let declared = content_type::charset(request.headers())?;
        let mut payload = Self::read(app, request).await?;
        payload.bytes =
            content_type::to_utf8(app, declared, payload.bytes, &mut payload.charge).await?;
        Ok(payload)
    }

    /// A body whose bytes are a value.
    pub async fn read(app: &App, request: Request) -> Result<Self> {
        let encoding = Encoding::of(request.headers())?;
        let mut charge = Charge::expecting(request.body().size_hint().lower() as usize);
        let revoked = request.extensions().get::<State>().map(|user| user.broker.user().revoked());
        let mut bytes = tokio::select! {
            biased;
            bytes = receive(app, request.into_body(), &mut charge) => bytes?,
            Some(()) = OptionFuture::from(revoked) => return Err(Error::Access(AccessError::Unauthenticated).into()),
        };
        if let Some(encoding) = encoding {
            bytes = encoding.decode(app, bytes, &mut charge).await?;
        }
        Ok(Self { bytes, growth: 0, charge })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Pays beforehand for a record on every line, with `key_bytes` added to each.
    pub async fn expect_lines(&mut self, app: &App, key_bytes: usize) -> Result<()> {
        self.expect_records(app, line_end(&self.bytes), RECORD_BYTES + key_bytes).await
    }

    /// Pays beforehand for as many records as the body may have objects.
    pub async fn expect_objects(&mut self, app: &App) -> Result<()> {
        self.expect_records(app, b'{', RECORD_BYTES).await
    }

    /// Tiny records take several times the memory of the body that brings them.
    async fn expect_records(&mut self, app: &App, mark: u8, bytes_each: usize) -> Result<()> {
        let body = self.bytes.clone();
        let count = move || Ok(memchr::memchr_iter(mark, &body).count() + 1);
        // Counting is so quick that only the longest bodies are worth another thread.
        self.growth = work::sized(self.bytes.len() / 32, count).await?.saturating_mul(bytes_each);
        app.charge(&mut self.charge, self.growth).await
    }

    /// Turns the bytes into a `T`, on a blocking thread if they are many. The charge now stands
    /// for the `T`: keep it as long.
    pub async fn parse<T: Send + 'static>(
        self,
        parse: impl FnOnce(&[u8]) -> Result<T> + Send + 'static,
    ) -> Result<(T, Charge)> {
        let Self { bytes, growth, charge } = self;
        work::sized(bytes.len().saturating_add(growth), move || Ok((parse(&bytes)?, charge))).await
    }
}

async fn receive(app: &App, mut body: Body, charge: &mut Charge) -> Result<Bytes> {
    let limits = &app.options.limits;
    let claimed = body.size_hint().lower();
    check_size(limits, claimed)?;
    let deadline = Instant::now() + limits.body_timeout;
    let mut received = Vec::new();
    while !body.is_end_stream() {
        let next = timeout_at(deadline.min(Instant::now() + limits.stall_timeout), body.frame());
        let next = tokio::select! {
            biased;
            next = next => next.map_err(|_| too_slow(limits))?,
            () = charge.forfeited() => return Err(forfeited()),
        };
        let Some(frame) = next else { break };
        let Ok(piece) = frame.map_err(|_| cut_short())?.into_data() else { continue };
        check_size(limits, (received.len() + piece.len()) as u64)?;
        charge.note_arrival(piece.len());
        if received.is_empty() && body.is_end_stream() {
            app.charge(charge, piece.len()).await?;
            return Ok(piece);
        }
        let arrived = received.len() + piece.len();
        if arrived > received.capacity() {
            let most = if claimed > 0 { claimed as usize } else { limits.request_bytes };
            // A claim reserves only what is free, or stalled uploads would fill the budget.
            let trusted = if claimed > 0 { FREE_BYTES } else { 0 };
            let room = (2 * arrived).max(trusted).min(most).max(arrived);
            app.charge(charge, room - received.capacity()).await?;
            received.reserve_exact(room - received.len());
        }
        received.extend_from_slice(&piece);
    }
    Ok(received.into())
}

fn too_slow(limits: &Limits) -> Problem {
    let detail = format!(
        "the body paused for {} or took over {}; check Content-Length, or send less at a time",
        format_duration(limits.stall_timeout),
        format_duration(limits.body_timeout)
    );
    Problem::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", detail)
}

fn forfeited() -> Problem {
    let detail = "the body came too slowly to keep memory that other requests were waiting for, \
                  and nothing was stored; send it again, or send less at a time";
    Problem::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", detail)
}

pub fn cut_short() -> Problem {
    Problem::invalid("the body ended early or its chunks are malformed; send the request again")
}
