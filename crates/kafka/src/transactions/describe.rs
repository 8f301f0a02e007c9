//! DescribeProducers, DescribeTransactions and ListTransactions.

use std::collections::BTreeSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::describe_producers_response::{
    PartitionResponse, ProducerState, TopicResponse,
};
use kafka_protocol::messages::describe_transactions_response::TopicData;
use kafka_protocol::messages::{
    DescribeProducersRequest, DescribeProducersResponse, DescribeTransactionsRequest,
    DescribeTransactionsResponse, ListTransactionsRequest, ListTransactionsResponse, TopicName,
    TransactionalId, describe_transactions_response, list_transactions_response,
};
use lowwater_access::Resource;
use lowwater_broker::{ProducerInfo, TransactionInfo};
use lowwater_record::Marker;
use lowwater_state::TransactionState;

use crate::Context;
use crate::data::{catch_up_on, own_partition};
use crate::error::{Failure, code};
use crate::request::distinct;

/// Kafka's names, those of states that last no time here included.
const STATES: [&str; 8] = [
    "Empty",
    "Ongoing",
    "PrepareCommit",
    "PrepareAbort",
    "CompleteCommit",
    "CompleteAbort",
    "Dead",
    "PrepareEpochFence",
];

fn state(info: &TransactionInfo) -> &'static str {
    match info.transactor.state {
        TransactionState::Empty => "Empty",
        TransactionState::Open(_) => "Ongoing",
        TransactionState::Ended(Marker::Commit) => "CompleteCommit",
        TransactionState::Ended(Marker::Abort) => "CompleteAbort",
    }
}

fn producer_state(info: ProducerInfo) -> ProducerState {
    ProducerState::default()
        .with_producer_id(info.producer.id.into())
        .with_producer_epoch(info.producer.epoch.into())
        .with_last_sequence(info.last_sequence)
        .with_last_timestamp(info.last_appended_at.0)
        .with_coordinator_epoch(-1)
        .with_current_txn_start_offset(
            info.transaction_start.map_or(-1, |offset| offset.0.cast_signed()),
        )
}

pub(crate) async fn describe_producers(
    cx: &Context,
    request: DescribeProducersRequest,
) -> DescribeProducersResponse {
    let wanted = Vec::from_iter(request.topics.iter().flat_map(|topic| {
        topic.partition_indexes.iter().map(|index| (topic.name.as_str(), *index))
    }));
    let caught_up = catch_up_on(cx, wanted).await;
    let producers = |name: &str, index| -> Result<_, Failure> {
        caught_up.clone()?;
        let topic = cx.broker.topics().get(name)?;
        Ok(cx.broker.transactions().producers(&topic, own_partition(cx, &topic, index)?)?)
    };
    let topics = distinct(request.topics, |it| it.name.clone()).into_iter().map(|wanted| {
        let partitions =
            distinct(wanted.partition_indexes, |index| *index).into_iter().map(|index| {
                let slot = PartitionResponse::default().with_partition_index(index);
                match producers(&wanted.name, index) {
                    Ok(all) => {
                        slot.with_active_producers(all.into_iter().map(producer_state).collect())
                    }
                    Err(failure) => {
                        slot.with_error_code(failure.code).with_error_message(failure.message)
                    }
                }
            });
        TopicResponse::default().with_partitions(partitions.collect()).with_name(wanted.name)
    });
    DescribeProducersResponse::default().with_topics(topics.collect())
}

pub(crate) async fn describe_transactions(
    cx: &Context,
    request: DescribeTransactionsRequest,
) -> DescribeTransactionsResponse {
    let all = cx.broker.transactions().list();
    let states = distinct(request.transactional_ids, Clone::clone).into_iter().map(|name| {
        let found = all.binary_search_by(|it| (*it.name).cmp(&name)).map(|at| &all[at]);
        let slot =
            describe_transactions_response::TransactionState::default().with_transactional_id(name);
        let Ok(info) = found else {
            // Another user's id and a free one look the same.
            let seen =
                cx.broker.user().authorize(None, Resource::TransactionalId, &slot.transactional_id);
            let unknown = ResponseError::TransactionalIdNotFound.code();
            return slot.with_error_code(seen.map_or_else(|error| code(&error), |()| unknown));
        };
        let topics = info.partitions.chunk_by(|a, b| a.0 == b.0).map(|topic| {
            let partitions = topic.iter().map(|(_, index)| index.cast_signed()).collect();
            TopicData::default()
                .with_topic(TopicName(topic[0].0.to_string().into()))
                .with_partitions(partitions)
        });
        slot.with_transaction_state(state(info).into())
            .with_transaction_timeout_ms(info.transactor.timeout.as_millis() as i32)
            .with_transaction_start_time_ms(
                info.transactor.open().map_or(-1, |open| open.started_at.0),
            )
            .with_producer_id(info.transactor.producer.id.into())
            .with_producer_epoch(info.transactor.producer.epoch)
            .with_topics(topics.collect())
    });
    DescribeTransactionsResponse::default().with_transaction_states(states.collect())
}

pub(crate) async fn list_transactions(
    cx: &Context,
    request: ListTransactionsRequest,
) -> ListTransactionsResponse {
    let states = BTreeSet::from_iter(request.state_filters.iter().map(|state| state.as_str()));
    let producers = BTreeSet::from_iter(request.producer_id_filters.iter().map(|id| id.0));
    let is_wanted = |info: &TransactionInfo| {
        let is_long_enough =
            |least: u128| info.open_for.is_some_and(|time| time.as_millis() > least);
        (states.is_empty() || states.contains(state(info)))
            && (producers.is_empty() || producers.contains(&info.transactor.producer.id))
            && u128::try_from(request.duration_filter).ok().is_none_or(is_long_enough)
    };
    let listed = cx.broker.transactions().list().into_iter().filter(is_wanted).map(|info| {
        list_transactions_response::TransactionState::default()
            .with_transactional_id(TransactionalId(info.name.to_string().into()))
            .with_producer_id(info.transactor.producer.id.into())
            .with_transaction_state(state(&info).into())
    });
    let unknown = request.state_filters.iter().filter(|state| !STATES.contains(&state.as_str()));
    ListTransactionsResponse::default()
        .with_unknown_state_filters(unknown.cloned().collect())
        .with_transaction_states(listed.collect())
}
