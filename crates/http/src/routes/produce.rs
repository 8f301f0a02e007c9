//! Appends records. The whole body goes into a draft before the broker is asked to store it, so a
//! bad record anywhere stores nothing and creates no topic.

use axum::extract::Request;
use axum::response::Response;
use lowwater_api as api;
use lowwater_api::requests;
use lowwater_broker::{Draft, Expectation, NewRecord, Offset, Transaction};

use super::format::Format;
use super::offsets::offsets_reply;
use crate::app::{App, State};
use crate::cluster::Class;
use crate::openapi::parameters::{choice, idempotency_key, predecessor, query, text, whole};
use crate::openapi::{Operation, Spec};
use crate::problem::{Problem, Result};
use crate::records;
use crate::request::{
    IdempotencyKey, Input, Parameter, Payload, Segments, parameters, refuse_foreign_records,
};

const SPLITS: [(&str, ()); 1] = [("lines", ())];

/// Where a request's records gather.
enum Destination {
    Plain(Draft),
    /// For a request with a key or a condition, which is all or none.
    Whole {
        transaction: Box<Transaction>,
        topic: String,
        predecessor: Option<u128>,
    },
}

impl Destination {
    /// Reads the body, and opens what its records go into.
    async fn open(
        app: &App,
        topic: String,
        expected: Option<(u32, Offset)>,
        is_text: bool,
        request: Request,
    ) -> Result<(Self, Payload)> {
        let key = IdempotencyKey::of(&request)?;
        let predecessor = IdempotencyKey::predecessor(&request)?;
        let payload = async {
            if is_text {
                Payload::read_text(app, request).await
            } else {
                Payload::read(app, request).await
            }
        };
        if key.is_none() && expected.is_none() && predecessor.is_none() {
            return Ok((Self::Plain(app.broker.draft(&topic)?), payload.await?));
        }
        let payload = payload.await?;
        let mut transaction =
            app.broker.transactions().begin(key.map(|key| key.with_body(&payload))).await?;
        if let Some((partition, high)) = expected {
            transaction.expect(Expectation { topic: topic.clone(), partition, high });
        }
        Ok((Self::Whole { transaction: Box::new(transaction), topic, predecessor }, payload))
    }

    fn push(&mut self, record: NewRecord<'_>) -> Result<()> {
        Ok(match self {
            Self::Plain(draft) => draft.push(record),
            Self::Whole { transaction, topic, .. } => transaction.push(topic, record),
        }?)
    }

    async fn store(
        mut self,
        app: &App,
        payload: Payload,
        fill: impl FnOnce(&[u8], &mut Self) -> Result<()> + Send + 'static,
    ) -> Result<Response> {
        let filled = payload.parse(move |body| {
            match &mut self {
                Self::Plain(draft) => draft.expect_bytes(body.len()),
                Self::Whole { transaction, .. } => transaction.expect_bytes(body.len()),
            }
            fill(body, &mut self)?;
            match &mut self {
                Self::Plain(draft) => draft.seal(),
                Self::Whole { transaction, .. } => transaction.seal(),
            }
            Ok(self)
        });
        let (filled, charge) = filled.await?;
        let placed = match filled {
            Self::Plain(draft) => app.broker.produce(draft).await?,
            Self::Whole { transaction, topic, predecessor } => {
                // Only now, so that parsing overlaps the predecessor's sync.
                if let Some(id) = predecessor.filter(|_| !transaction.is_repeat()) {
                    app.broker.transactions().await_request(id).await?;
                }
                if transaction.record_count() == 0 && !transaction.is_repeat() {
                    // No record has had the topic checked.
                    app.broker.draft(&topic)?;
                }
                app.broker.transactions().transact(*transaction).await?
            }
        };
        Ok(offsets_reply(placed, charge))
    }
}

fn expectation(partition: Option<u32>, expected: &Parameter<'_>) -> Result<Option<(u32, Offset)>> {
    let unplaced =
        || Problem::invalid("expected_offset is about one partition; add partition= too");
    expected.read(|offset| Ok((partition.ok_or_else(unplaced)?, offset.offset()?)))
}

pub fn operations() -> Vec<Operation> {
    vec![
        Operation::post("/v1/topics/{topic}/records", Class::Produce, records, |spec| {
            appending(spec)
                .named("produce", "Append JSON records, creating the topic if need be")
                .body::<requests::NewRecords>()
                .or_body(Format::Lines.media_type(), "A `NewRecord` a line.")
        }),
        Operation::post("/v1/topics/{topic}/raw", Class::Produce, raw, |spec| {
            appending(spec)
                .named("produceRaw", "Append the body as one value, or each line as one")
                .parameters([
                    query("key", text(), "The key for all records."),
                    query("split", choice(&SPLITS), "Makes a value of each line."),
                ])
                .bytes_body()
        }),
    ]
}

/// What both routes have in common.
fn appending(spec: Spec) -> Spec {
    spec.parameters([
        query("partition", whole(0), "The partition for all records."),
        query("expected_offset", whole(0), "The high-water mark that `partition` must have."),
        idempotency_key(),
        predecessor(),
    ])
    .json::<api::Offsets>(200, "The records are as durable as the topic asks.")
    .problems(&[409, 422])
}

async fn records(
    app: State,
    Segments(topic): Segments<String>,
    request: Request,
) -> Result<Response> {
    let [partition, expected] = parameters(request.uri(), ["partition", "expected_offset"])?;
    let partition = partition.read(Input::partition)?;
    let expected = expectation(partition, &expected)?;
    refuse_foreign_records(request.headers())?;
    let (destination, mut payload) =
        Destination::open(&app, topic, expected, true, request).await?;
    payload.expect_objects(&app).await?;
    let fill = move |body: &[u8], destination: &mut Destination| {
        records::each_record(body, |record, _topic| {
            destination.push(NewRecord { partition: agree(partition, record.partition)?, ..record })
        })
    };
    destination.store(&app, payload, fill).await
}

async fn raw(app: State, Segments(topic): Segments<String>, request: Request) -> Result<Response> {
    let [partition, key, split, expected] =
        parameters(request.uri(), ["partition", "key", "split", "expected_offset"])?;
    let (partition, key) = (partition.read(Input::partition)?, key.bytes());
    let by_line = split.read(|split| split.choice(&SPLITS))?.is_some();
    let expected = expectation(partition, &expected)?;
    let (destination, mut payload) =
        Destination::open(&app, topic, expected, by_line, request).await?;
    if by_line {
        payload.expect_lines(&app, key.as_ref().map_or(0, |key| key.len())).await?;
    }
    let fill = move |body: &[u8], destination: &mut Destination| {
        let record = NewRecord { partition, key: key.as_deref(), ..NewRecord::default() };
        let mut push = |value: &[u8]| destination.push(NewRecord { value: Some(value), ..record });
        if by_line { records::each_line(body, push) } else { push(body) }
    };
    destination.store(&app, payload, fill).await
}

fn agree(in_query: Option<u32>, in_record: Option<u32>) -> Result<Option<u32>> {
    match (in_query, in_record) {
        (Some(query), Some(record)) if query != record => Err(Problem::invalid(format!(
            "\"partition\" is {record}, but the query says partition={query}; drop one of them"
        ))),
        _ => Ok(in_query.or(in_record)),
    }
}
