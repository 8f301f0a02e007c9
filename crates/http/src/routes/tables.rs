//! A table's keys and their values.

use axum::extract::{FromRequestParts, Request};
use axum::http::header::ETAG;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use lowwater_api as api;
use lowwater_broker::{Broker, Charge, Error, Keys, Value, Version};
use lowwater_retention::Quoted;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};

use super::offsets::offsets_reply;
use crate::app::State;
use crate::cluster::{Class, Named, Sees};
use crate::listing;
use crate::openapi::parameters::{choice, header, idempotency_key, query, text, whole};
use crate::openapi::{Operation, Spec};
use crate::problem::{Problem, Result};
use crate::reply::{self, Output};
use crate::request::{
    Conditions, IdempotencyKey, Input, NoQuery, Payload, Segments, entity_tag, parameters,
};

const DEFAULT_LIMIT: u32 = 1000;
const MAX_LIMIT: u32 = 10_000;
/// Whether a listing is in base64.
const SPELLINGS: [(&str, bool); 2] = [("text", false), ("base64", true)];

/// The table and the key in `/v1/topics/{table}/keys/{key}`. A key is bytes, and may contain slashes.
pub struct Address {
    table: String,
    key: Vec<u8>,
}

impl<S: Sync> FromRequestParts<S> for Address {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let Named { name: table, key, .. } = Named::by(&parts.uri);
        Ok(Self { table, key })
    }
}

fn tagged(version: Option<Version>, mut response: Response) -> Response {
    response.headers_mut().extend(version.map(|version| (ETAG, entity_tag(version))));
    response
}

pub fn operations() -> Vec<Operation> {
    const KEY: &str = "/v1/topics/{topic}/keys/{*key}";
    const TAG: &str = "Names the value: its offset, `@`, and the table's history, in quotes.";
    vec![
        Operation::get("/v1/topics/{topic}/keys", Class::Read(Sees::Topic), list, |spec| {
            spec.named("listKeys", "List a table's keys, in byte order")
                .parameters([
                    query("prefix", text(), "Only keys that begin with this."),
                    query("after", text(), "Only keys that come after this."),
                    query(
                        "limit",
                        whole(1).examples([DEFAULT_LIMIT]),
                        "The most keys to give; at most 10,000.",
                    ),
                    query("keys", choice(&SPELLINGS), "How to spell the keys."),
                ])
                .json::<api::KeyList>(200, "The keys.")
        }),
        Operation::get(KEY, Class::Read(Sees::Key), get, |spec| {
            spec.named("getKey", "Get a key's latest value")
                .parameters([
                    header("If-Match", text(), "Answers only if the value has this `ETag`."),
                    header("If-None-Match", text(), "The `ETag` of a known value."),
                ])
                .problems(&[412])
                .reply(200, "The value.")
                .media(reply::BYTES, "Its bytes.")
                .header::<String>("ETag", TAG)
                .reply(304, "The value is the known one.")
                .header::<String>("ETag", TAG)
        }),
        Operation::put(KEY, Class::Coordinated(Sees::KeyIfConditional), put, |spec| {
            writing(spec)
                .named("putKey", "Set a key's value")
                .bytes_body()
                .header::<String>("ETag", TAG)
        }),
        Operation::delete(KEY, Class::Coordinated(Sees::KeyIfConditional), delete, |spec| {
            writing(spec).named("deleteKey", "Append a tombstone for a key")
        }),
    ]
}

/// What both writes have in common.
fn writing(spec: Spec) -> Spec {
    spec.parameters([
        header("If-Match", text(), "Writes only if the value has this `ETag`; with `*`, any."),
        header("If-None-Match", text().enum_values(Some(["*"])), "Writes only if there is none."),
        idempotency_key(),
    ])
    .json::<api::Offsets>(200, "Where the record went.")
    .problems(&[412, 413, 422])
}

async fn get(app: State, address: Address, _: NoQuery, headers: HeaderMap) -> Result<Response> {
    let Conditions { if_match, if_none_match } = Conditions::of(&headers)?;
    let value = app.broker.tables().get(&address.table, &address.key).await?;
    let version = value.as_ref().map(Value::version);
    let Some(value) = value else {
        let key = String::from_utf8_lossy(&address.key);
        let detail = format!(
            "table \"{}\" has no key {}; check it, or put a value",
            address.table,
            Quoted(&key)
        );
        return Err(Problem::new(StatusCode::NOT_FOUND, "key_not_found", detail));
    };
    if_match.map_or(Ok(()), |it| it.check(version))?;
    let is_known = if_none_match.is_some_and(|it| it.check(version).is_ok());
    let response = match is_known {
        true => StatusCode::NOT_MODIFIED.into_response(),
        false => reply::typed(reply::BYTES, value.bytes),
    };
    Ok(tagged(version, response))
}

async fn put(app: State, address: Address, _: NoQuery, request: Request) -> Result<Response> {
    write(app, address, request, true).await
}

async fn delete(app: State, address: Address, _: NoQuery, request: Request) -> Result<Response> {
    write(app, address, request, false).await
}

async fn write(
    app: State,
    Address { table, key }: Address,
    request: Request,
    has_value: bool,
) -> Result<Response> {
    let (precondition, request_key) =
        (Conditions::of(request.headers())?.for_write()?, IdempotencyKey::of(&request)?);
    let payload = Payload::read(&app, request).await?;
    let (value, request_key) =
        (has_value.then(|| payload.bytes()), request_key.map(|it| it.with_body(&payload)));
    let written = app.broker.tables().put(&table, &key, value, precondition, request_key).await?;
    Ok(tagged(written.version, offsets_reply(written.placed, Charge::default())))
}

async fn list(app: State, Segments(table): Segments<String>, uri: Uri) -> Result<Response> {
    let [prefix, after, limit, form] = parameters(&uri, ["prefix", "after", "limit", "keys"])?;
    let limit = limit.read(Input::count)?.unwrap_or(DEFAULT_LIMIT).min(MAX_LIMIT) as usize;
    let is_base64 = form.read(|form| form.choice(&SPELLINGS))?.unwrap_or(false);
    let (prefix, after) = (prefix.bytes().unwrap_or_default(), after.bytes());
    let broker = app.broker.clone();
    let listing = Listing { broker, table, prefix, after, left: limit, is_base64, is_begun: false };
    Ok(match listing.step().await? {
        (whole, None) => listing::whole(&app.broker, reply::JSON, whole),
        (first, rest) => {
            let rest = stream::try_unfold(rest, async |listing| match listing {
                Some(listing) => listing.step().await.map(Some),
                None => Ok(None),
            });
            listing::in_pieces(&app.broker, stream::iter([Ok(first)]).chain(rest))
        }
    })
}

/// What is left to write of a [`KeyList`]. The broker gives long keys a few at a time.
struct Listing {
    broker: Broker,
    table: String,
    prefix: Vec<u8>,
    after: Option<Vec<u8>>,
    left: usize,
    is_base64: bool,
    is_begun: bool,
}

impl Listing {
    /// The next piece of the reply, and what is left after it.
    async fn step(self) -> Result<(Bytes, Option<Self>), Error> {
        let Self { broker, table, prefix, after, left, is_base64, is_begun } = &self;
        let build = || async {
            let Keys { mut keys, is_cut } =
                broker.tables().keys(table, prefix, after.as_deref(), *left).await?;
            let mut out = Vec::from(if *is_begun { "" } else { "{\"keys\":[" });
            for (nth, key) in keys.iter().enumerate() {
                let key = if *is_base64 { STANDARD.encode(key) } else { as_text(key) };
                out.text(if *is_begun || nth > 0 { "," } else { "" }).string(&key);
            }
            let left = left - keys.len();
            let last = keys.pop().filter(|_| is_cut && left > 0);
            if last.is_none() {
                out.text("],\"more\":").json(&is_cut).text("}\n");
            }
            Ok::<_, Error>((out, last, left))
        };
        let ((out, last, left), charge) =
            broker.budget().lists.build(false, build, |it| it.0.len()).await?;
        let rest = last.map(|last| Self { after: Some(last), left, is_begun: true, ..self });
        Ok((charge.attach(out), rest))
    }
}

/// Text that gives back the key when it is percent-decoded, and so stands for no other.
fn as_text(key: &[u8]) -> String {
    match str::from_utf8(key) {
        Ok(text) if percent_decode(key).eq(key.iter().copied()) => text.to_owned(),
        _ => percent_encode(key, NON_ALPHANUMERIC).to_string(),
    }
}
