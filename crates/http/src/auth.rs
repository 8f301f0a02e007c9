//! Signs a request in. What its user may then do is the broker's to decide.
//!
//! This runs before routing, so a path that is not listed as open needs a token, known or not.

use std::net::SocketAddr;
use std::time::Instant;

use axum::body::Body;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::{HeaderMap, HeaderValue, Request, StatusCode};
use axum::response::Response;
use futures_util::{StreamExt, stream};
use lowwater_broker::{AccessError, Error, Principal, Scope};

use crate::app::{App, Side, State};
use crate::problem::{Problem, Result};

const OPEN_PATHS: [&str; 4] = ["/healthz", "/readyz", "/openapi.json", "/"];
/// Believed only from another node.
const VOUCHED_USER: &str = "lowwater-user";

/// Notes the user in the request, and gives it. `None` if the request needs none.
pub async fn sign_in<B>(
    app: &App,
    request: &mut Request<B>,
    peer: Option<SocketAddr>,
) -> Result<Option<State>> {
    let headers = request.headers();
    // Another node's user keeps to its grants here, even if this node asks no one to sign in.
    let vouched = matches!(app.side, Side::Peers).then(|| vouched_user(headers)).flatten();
    if vouched.is_none()
        && (!app.broker.access().requires_sign_in() || is_open(request.uri().path()))
    {
        return Ok(None);
    }
    let find = || match vouched {
        Some((name, account_id)) => {
            Ok::<_, Problem>(app.broker.access().act_as(name, account_id).ok())
        }
        None => Ok(app.broker.access().sign_in(bearer_token(headers)?).ok()),
    };
    let mut signed_in = find()?;
    if signed_in.is_none() {
        // Another node may just have made the user.
        app.broker.catch_up(Scope::Catalog).await?;
        signed_in = find()?;
    }
    let user = signed_in.ok_or(Error::Access(AccessError::Unauthenticated)).inspect_err(|_| {
        if let Some(count) = app.wrong_tokens.admit(Instant::now()) {
            tracing::warn!(peer = peer.map(display), count, "an HTTP request had a wrong token");
        }
    })?;
    let user = State::acting_as(app, app.broker.acting_as(&user));
    request.extensions_mut().insert(user.clone());
    Ok(Some(user))
}

/// Tells the node that a request is forwarded to who has signed in here. It could not always check
/// the token itself, since the admin's changes a node at a time.
pub fn vouch_for(user: &Principal, headers: &mut HeaderMap) {
    headers.remove(VOUCHED_USER);
    let vouched = user.name().map(|name| format!("{:x} {name}", user.account_id()));
    if let Some(Ok(value)) = vouched.map(HeaderValue::try_from) {
        headers.remove(AUTHORIZATION);
        headers.insert(VOUCHED_USER, value);
    }
}

fn vouched_user(headers: &HeaderMap) -> Option<(&str, u128)> {
    let (account_id, name) = headers.get(VOUCHED_USER)?.to_str().ok()?.split_once(' ')?;
    Some((name, u128::from_str_radix(account_id, 16).ok()?))
}

fn is_open(path: &str) -> bool {
    OPEN_PATHS.contains(&path) || path.starts_with("/console/")
}

/// No refusal repeats the header, which may contain a secret.
fn bearer_token(headers: &HeaderMap) -> Result<&str> {
    let refuse = |cause| {
        let detail = format!("{cause}; send one header, \"Authorization: Bearer TOKEN\"");
        Problem::new(StatusCode::UNAUTHORIZED, "unauthenticated", detail)
    };
    let mut given = headers.get_all(AUTHORIZATION).iter();
    let value = given.next().ok_or_else(|| refuse("this broker asks for a token"))?;
    let parts = str::from_utf8(value.as_bytes()).ok().and_then(|text| text.split_once(' '));
    match parts {
        Some((scheme, token))
            if scheme.eq_ignore_ascii_case("bearer") && given.next().is_none() =>
        {
            Ok(token.trim_start_matches(' '))
        }
        _ => Err(refuse("Authorization does not contain one bearer token")),
    }
}

/// Ends an event stream when its user is deleted. A follower may be waiting for a page that
/// another user reads, and so cannot be left to the broker to stop.
pub fn until_revoked(user: Option<State>, response: Response) -> Response {
    let is_stream =
        || response.headers().get(CONTENT_TYPE).is_some_and(|it| it == "text/event-stream");
    let Some(user) = user.filter(|_| is_stream()) else { return response };
    response.map(|body| {
        let events = Box::pin(body.into_data_stream().take_until(user.broker.user().revoked()));
        Body::from_stream(stream::unfold(Some((events, user)), async |state| {
            let (mut events, user) = state?;
            let next = events.next().await;
            match user.broker.user().check_signed_in() {
                Ok(()) => Some((next?, Some((events, user)))),
                Err(revoked) => Some((Ok(Problem::from(revoked).to_event()), None)),
            }
        }))
    })
}
