//! A connection before it has signed in.
//!
//! - Only ApiVersions, SaslHandshake and SaslAuthenticate are served, one at a time.
//! - A stranger gets a few small requests and a deadline, and none of the broker's memory budget.
//! - Nothing is read ahead, so what follows the last token is left for `Requests`.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::{ApiKey, SaslAuthenticateRequest, SaslAuthenticateResponse};
use lowwater_broker::{Broker, Scope};
use lowwater_net::Socket;
use tokio::io::AsyncReadExt;
use tokio::time::{sleep, timeout};

use super::replies::send;
use super::requests::HEAD_BYTES;
use crate::calls;
use crate::error::Fault;
use crate::reply::{Pieces, Reply};
use crate::request::decode;
use crate::sasl::{Denial, Exchange, Progress};
use crate::{Context, guard};

const MAX_FRAME_BYTES: usize = 16 << 10;
/// A client asks again if its first version was too new.
const MAX_GREETINGS: usize = 4;
/// As in Kafka. It slows a client that tries again at once.
const DENIAL_DELAY: Duration = Duration::from_millis(100);
/// A node that is cut off still lets in the users that it knows.
const CATCH_UP_WITHIN: Duration = Duration::from_secs(1);

/// Gives the broker as the user who signed in.
pub(super) async fn sign_in(socket: &mut Socket, cx: &Context) -> Result<Broker, Fault> {
    let steps = async {
        let (exchange, is_bare) = handshake(socket).await?;
        authenticate(socket, &cx.broker, exchange, is_bare).await
    };
    timeout(cx.options.limits.sign_in_timeout, steps).await.map_err(|_| Fault::SlowSignIn)?
}

/// Also tells whether tokens will come bare, as they do after version 0, and not in requests.
async fn handshake(socket: &mut Socket) -> Result<(Exchange, bool), Fault> {
    for _ in 0..=MAX_GREETINGS {
        let request = Request::read(socket).await?;
        if request.key == ApiKey::ApiVersions as i16 {
            request.answer(socket, calls::greet(request.version)?).await?;
            continue;
        }
        let (response, exchange) = Exchange::begin(&request.decode(ApiKey::SaslHandshake)?);
        request.answer(socket, Reply::encode(&response, request.version)?).await?;
        return Ok((exchange.ok_or(Fault::Mechanism)?, request.version == 0));
    }
    Err(Fault::NotSignedIn)
}

async fn authenticate(
    socket: &mut Socket,
    broker: &Broker,
    mut exchange: Exchange,
    is_bare: bool,
) -> Result<Broker, Fault> {
    // Before the first token, since SCRAM cannot look again once it has given a salt.
    let is_current =
        matches!(timeout(CATCH_UP_WITHIN, broker.catch_up(Scope::Catalog)).await, Ok(Ok(())));
    loop {
        let (request, token) = if is_bare {
            (None, read_frame(socket, 0).await?)
        } else {
            let request = Request::read(socket).await?;
            let body: SaslAuthenticateRequest = request.decode(ApiKey::SaslAuthenticate)?;
            (Some(request), body.auth_bytes)
        };
        let outcome = exchange.step(broker, &token);
        if outcome.is_err() {
            sleep(DENIAL_DELAY).await;
        }
        // Clients give up when they are denied, but try again when the connection closes.
        if !is_current && matches!(outcome, Err(Denial::Credentials)) {
            return Err(Fault::Behind("the user"));
        }
        match (request, &outcome) {
            (Some(request), _) => {
                let response = SaslAuthenticateResponse::default().with_error_message(None);
                let response = match &outcome {
                    Ok((token, _)) => response.with_auth_bytes(token.clone().into()),
                    Err(denial) => response
                        .with_error_code(ResponseError::SaslAuthenticationFailed.code())
                        .with_error_message(Some(denial.to_string().into())),
                };
                request.answer(socket, Reply::encode(&response, request.version)?).await?;
            }
            (None, Ok((token, _))) => {
                let mut frame = Pieces::default();
                frame.tail.put_u32(token.len() as u32);
                frame.tail.put_slice(token.as_bytes());
                send(&mut frame, socket).await?;
            }
            // A bare token has no way to say why.
            (None, Err(_)) => {}
        }
        match outcome?.1 {
            Progress::Continues(next) => exchange = next,
            Progress::SignedIn(user) => return Ok(user),
        }
    }
}

async fn read_frame(socket: &mut Socket, least: usize) -> Result<Bytes, Fault> {
    let (claimed, most) = (socket.read_i32().await?, MAX_FRAME_BYTES);
    let size = usize::try_from(claimed).ok().filter(|size| (least..=most).contains(size));
    let mut bytes = vec![0; size.ok_or(Fault::Size { claimed, most })?];
    socket.read_exact(&mut bytes).await?;
    Ok(bytes.into())
}

struct Request {
    key: i16,
    version: i16,
    correlation_id: i32,
    rest: Bytes,
}

impl Request {
    async fn read(socket: &mut Socket) -> Result<Self, Fault> {
        let mut rest = read_frame(socket, HEAD_BYTES).await?;
        let (key, version, correlation_id) = (rest.get_i16(), rest.get_i16(), rest.get_i32());
        Ok(Self { key, version, correlation_id, rest })
    }

    /// Its body, if it is the call that is due.
    fn decode<R: kafka_protocol::protocol::Decodable>(&self, due: ApiKey) -> Result<R, Fault> {
        let Self { key, version, .. } = *self;
        if key != due as i16 {
            return Err(Fault::NotSignedIn);
        }
        calls::find(key, version).ok_or(Fault::Unsupported { key, version })?;
        decode(guard::check(due, version, &self.rest)?.body, version)
    }

    async fn answer(&self, socket: &mut Socket, reply: Reply) -> Result<(), Fault> {
        let mut frame = Pieces::default();
        frame.push_reply(self.correlation_id, reply)?;
        send(&mut frame, socket).await
    }
}
