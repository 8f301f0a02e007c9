//! One request that appends, commits and checks, all or none.

use axum::extract::Request;
use axum::response::Response;
use lowwater_api as api;
use lowwater_api::requests;
use lowwater_api::requests::fields;
use lowwater_broker::{Expectation, Transaction};

use super::groups::commit_of;
use super::offsets::offsets_reply;
use super::workers::read_receipt;
use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::openapi::Operation;
use crate::openapi::parameters::idempotency_key;
use crate::problem::Result;
use crate::records;
use crate::request::json::{self, Value};
use crate::request::{IdempotencyKey, NoQuery, Payload};

pub fn operations() -> Vec<Operation> {
    vec![Operation::post("/v1/transactions", Class::Coordinated(Sees::Nothing), transact, |spec| {
        spec.named("transact", "Append, commit and check, all or none")
            .parameters([idempotency_key()])
            .optional_body::<requests::Transaction>()
            .json::<api::Offsets>(200, "All of it is stored.")
            .problems(&[404, 409, 416, 422])
    })]
}

async fn transact(app: State, _: NoQuery, request: Request) -> Result<Response> {
    let key = IdempotencyKey::of(&request)?;
    let mut payload = Payload::read_text(&app, request).await?;
    payload.expect_objects(&app).await?;
    let mut transaction =
        app.broker.transactions().begin(key.map(|key| key.with_body(&payload))).await?;
    let filled = payload.parse(move |body| fill(body, &mut transaction).map(|()| transaction));
    let (transaction, charge) = filled.await?;
    Ok(offsets_reply(app.broker.transactions().transact(transaction).await?, charge))
}

fn fill(body: &[u8], transaction: &mut Transaction) -> Result<()> {
    let fields::Transaction { records, offsets, ack, expect } = json::document(body)?.read()?;
    records.read(|records| {
        records::each_record_in(body, records, |record, topic| {
            Ok(transaction.push(&topic.required()?.string()?, record)?)
        })
    })?;
    offsets.read(|offsets| {
        offsets.each_element(|entry| {
            let fields::GroupCommit { group, topic, partition, offset, metadata } =
                entry.object()?.read()?;
            transaction.commit(
                &group.required()?.string()?,
                commit_of(fields::Commit { topic, partition, offset, metadata })?,
            );
            Ok(())
        })
    })?;
    ack.read(|ack| {
        let fields::GroupReceipt { group, receipt } = ack.object()?.read()?;
        transaction.ack(&group.required()?.string()?, read_receipt(receipt.required()?)?);
        Ok(())
    })?;
    let expectations = expect.read(|expect| expect.each_element(read_expectation))?;
    expectations.into_iter().flatten().for_each(|expectation| transaction.expect(expectation));
    transaction.seal();
    Ok(())
}

fn read_expectation(entry: Value<'_>) -> Result<Expectation> {
    let fields::Expectation { topic, partition, high_water_mark } = entry.object()?.read()?;
    Ok(Expectation {
        topic: topic.required()?.string()?.into_owned(),
        partition: partition.required()?.number()?.partition()?,
        high: high_water_mark.required()?.number()?.offset()?,
    })
}
