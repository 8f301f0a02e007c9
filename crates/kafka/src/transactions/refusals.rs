//! What the calls about transactions answer on a node that does not coordinate.

use std::iter::repeat;

use kafka_protocol::messages::describe_transactions_response::TransactionState;
use kafka_protocol::messages::*;

use super::producer::{added, committed, granted, idempotent_producer};
use crate::Context;
use crate::error::Failure;
use crate::groups::refusals::code_for_list;
use crate::request::distinct;

/// A producer with no transactional id is served all the same.
pub(crate) fn init_producer_id(
    cx: &Context,
    request: InitProducerIdRequest,
    why: Failure,
) -> InitProducerIdResponse {
    granted(request.transactional_id.map_or_else(|| idempotent_producer(cx), |_| Err(why.code)))
}

pub(crate) fn add_partitions(
    _: &Context,
    request: AddPartitionsToTxnRequest,
    why: Failure,
) -> AddPartitionsToTxnResponse {
    added(request.v3_and_below_topics, repeat(why.code))
}

pub(crate) fn add_offsets(
    _: &Context,
    _: AddOffsetsToTxnRequest,
    why: Failure,
) -> AddOffsetsToTxnResponse {
    AddOffsetsToTxnResponse::default().with_error_code(why.code)
}

pub(crate) fn commit_offsets(
    _: &Context,
    request: TxnOffsetCommitRequest,
    why: Failure,
) -> TxnOffsetCommitResponse {
    committed(request, repeat(why.code))
}

pub(crate) fn end(_: &Context, _: EndTxnRequest, why: Failure) -> EndTxnResponse {
    EndTxnResponse::default().with_error_code(why.code)
}

pub(crate) fn describe(
    _: &Context,
    request: DescribeTransactionsRequest,
    why: Failure,
) -> DescribeTransactionsResponse {
    let states = distinct(request.transactional_ids, Clone::clone)
        .into_iter()
        .map(|id| TransactionState::default().with_transactional_id(id).with_error_code(why.code));
    DescribeTransactionsResponse::default().with_transaction_states(states.collect())
}

pub(crate) fn list(
    _: &Context,
    _: ListTransactionsRequest,
    why: Failure,
) -> ListTransactionsResponse {
    ListTransactionsResponse::default().with_error_code(code_for_list(&why))
}
