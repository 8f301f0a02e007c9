//! A table's keys. A key's `ETag` is the offset of its latest value.

use axum::extract::{FromRequestParts, Request};
use axum::http::header::{ETAG, HeaderName, IF_MATCH, IF_NONE_MATCH};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lowwater_broker::{Offset, Precondition};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::State;
use super::produce::offsets_reply;
use crate::cluster::{Class, Named, Sees};
use crate::openapi::parameters::{choice, header, idempotency_key, query, text, whole};
use crate::openapi::{Operation, Spec, replies};
use crate::problem::{Problem, Quoted, Result};
use crate::reply;
use crate::request::{Charge, IdempotencyKey, Input, NoQuery, Payload, Segments, parameters};

const DEFAULT_LIMIT: u32 = 1000;
/// Whether a listing is in base64.
const SPELLINGS: [(&str, bool); 2] = [("text", false), ("base64", true)];

#[derive(Serialize, ToSchema)]
struct KeyList {
    keys: Vec<String>,
}

/// The table and the key in `/v1/topics/{table}/keys/{key}`. A key is bytes, and may hold slashes.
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

/// The offsets in a list of entity tags, or `None` for `*`. A tag that we never gave matches nothing.
fn tags(headers: &HeaderMap, name: HeaderName) -> Result<Option<Option<Vec<Offset>>>> {
    let values =
        headers.get_all(&name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
    let list = Vec::from_iter(values).join(",");
    if !headers.contains_key(&name) || list.trim() == "*" {
        return Ok(headers.contains_key(&name).then_some(None));
    }
    let mut offsets = Vec::new();
    for tag in list.split(',').map(str::trim) {
        let inside =
            tag.trim_start_matches("W/").strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        // A shell takes the quotes away unless it is told not to.
        let bare = tag.parse::<u64>().is_ok().then_some(tag);
        let unreadable = || {
            Problem::invalid(format!(
                "{name} cannot be {}; give an ETag, such as \"12\", or *",
                Quoted(tag)
            ))
        };
        offsets.extend(inside.or(bare).ok_or_else(unreadable)?.parse().map(Offset));
    }
    Ok(Some(Some(offsets)))
}

fn precondition(headers: &HeaderMap) -> Result<Option<Precondition>> {
    match (tags(headers, IF_MATCH)?, tags(headers, IF_NONE_MATCH)?) {
        (wanted, None) => {
            Ok(wanted.map(|offsets| offsets.map_or(Precondition::Present, Precondition::At)))
        }
        (None, Some(None)) => Ok(Some(Precondition::Absent)),
        _ => Err(Problem::invalid(
            "a write takes either If-Match or If-None-Match: *; give one of them",
        )),
    }
}

fn tagged(offset: Offset, mut response: Response) -> Response {
    response
        .headers_mut()
        .extend(HeaderValue::try_from(format!("\"{offset}\"")).map(|tag| (ETAG, tag)));
    response
}

pub fn operations() -> Vec<Operation> {
    const KEY: &str = "/v1/topics/{topic}/keys/{*key}";
    const TAG: &str = "The value's offset, in quotes.";
    vec![
        Operation::get("/v1/topics/{topic}/keys", Class::Read(Sees::Topic), list, |spec| {
            spec.named("listKeys", "List a table's keys, in byte order")
                .parameters([
                    query("prefix", text(), "Only keys that begin with this."),
                    query("after", text(), "Only keys that come after this."),
                    query("limit", whole(1).examples([DEFAULT_LIMIT]), "The most keys to give."),
                    query("keys", choice(&SPELLINGS), "How to spell the keys."),
                ])
                .json::<KeyList>(200, "The keys.")
        }),
        Operation::get(KEY, Class::Read(Sees::Key), get, |spec| {
            spec.named("getKey", "Get a key's latest value")
                .parameters([header("If-None-Match", text(), "The `ETag` of a known value.")])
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
    .json::<replies::Offsets>(200, "Where the record went.")
    .problems(&[412, 413, 422])
}

async fn get(app: State, address: Address, _: NoQuery, headers: HeaderMap) -> Result<Response> {
    let Some(value) = app.broker.get(&address.table, &address.key).await? else {
        let key = String::from_utf8_lossy(&address.key);
        let detail = format!(
            "table \"{}\" has no key {}; check it, or put a value",
            address.table,
            Quoted(&key)
        );
        return Err(Problem::new(StatusCode::NOT_FOUND, "key_not_found", detail));
    };
    let is_known = tags(&headers, IF_NONE_MATCH)?
        .is_some_and(|it| it.is_none_or(|it| it.contains(&value.offset)));
    let response = match is_known {
        true => StatusCode::NOT_MODIFIED.into_response(),
        false => reply::typed(reply::BYTES, value.bytes),
    };
    Ok(tagged(value.offset, response))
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
        (precondition(request.headers())?, IdempotencyKey::of(&request)?);
    let payload = Payload::read(&app, request).await?;
    let (value, request_key) =
        (has_value.then(|| payload.bytes()), request_key.map(|it| it.with_body(&payload)));
    let placed = app.broker.put(&table, &key, value, precondition, request_key).await?;
    let offset = placed.first().filter(|_| has_value).map(|placed| placed.offset);
    Ok(offset
        .into_iter()
        .fold(offsets_reply(placed, Charge::default()), |reply, offset| tagged(offset, reply)))
}

async fn list(app: State, Segments(table): Segments<String>, uri: Uri) -> Result<Response> {
    let [prefix, after, limit, form] = parameters(&uri, ["prefix", "after", "limit", "keys"])?;
    let limit = limit.read(Input::count)?.unwrap_or(DEFAULT_LIMIT) as usize;
    let is_base64 = form.read(|form| form.choice(&SPELLINGS))?.unwrap_or(false);
    let keys = app
        .broker
        .keys(&table, &prefix.bytes().unwrap_or_default(), after.bytes().as_deref(), limit)
        .await?;
    let spell = |key: &Vec<u8>| match str::from_utf8(key) {
        _ if is_base64 => STANDARD.encode(key),
        Ok(text) => text.to_owned(),
        Err(_) => percent_encode(key, NON_ALPHANUMERIC).to_string(),
    };
    Ok(reply::json(&KeyList { keys: keys.iter().map(spell).collect() }))
}
