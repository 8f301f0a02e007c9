//! The table of calls. ApiVersions is answered from it, so only what is served is advertised.
//!
//! The highest versions are those of Kafka 3.9, since some clients infer a release from them.

use std::ops::RangeInclusive;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::{ApiKey, ApiVersionsRequest, ApiVersionsResponse};

use crate::cluster::Dispatch::{self, AnyNode, AtCoordinator, Relayed};
use crate::error::Fault;
use crate::reply::Reply;
use crate::request::{Answer, Handle, decode};
use crate::{Context, admin, data, groups, sasl, transactions};

/// How a call takes its turn on a connection.
#[derive(Clone, Copy)]
pub(crate) enum Handler {
    /// It starts when all before it are done, and is done before the next starts.
    Alone(Handle),
    /// As `Alone`, for a call that can be repeated, and whose reply grows with what is stored.
    List(Handle),
    /// It queues its work, and then the next such call may start, so that they share a commit.
    Pipelined(fn(Context, Bytes) -> BoxFuture<'static, Result<Answer, Fault>>),
}

pub(crate) struct Call {
    pub(crate) key: ApiKey,
    pub(crate) name: &'static str,
    pub(crate) versions: RangeInclusive<i16>,
    pub(crate) handler: Handler,
    pub(crate) dispatch: Dispatch,
}

/// Starts an `async fn(&Context, Request) -> Response`, and encodes what it gives.
macro_rules! handle {
    ($handle:path, $encode:path) => {
        |cx, body| {
            Box::pin(async move {
                let response = $handle(&cx, decode(body, cx.version)?).await;
                $encode(&response, cx.version).map(Some)
            })
        }
    };
}

macro_rules! alone {
    ($handle:path) => {
        alone!($handle, Reply::encode)
    };
    ($handle:path, $encode:path) => {
        Handler::Alone(handle!($handle, $encode))
    };
}

macro_rules! list {
    ($handle:path) => {
        list!($handle, Reply::encode)
    };
    ($handle:path, $encode:path) => {
        Handler::List(handle!($handle, $encode))
    };
}

/// The refusal for an `fn(&Context, Request, Failure) -> Response`.
macro_rules! or {
    ($refuse:path) => {
        |cx, body, why| Reply::encode(&$refuse(cx, decode(body, cx.version)?, why), cx.version)
    };
}

macro_rules! table {
    ($($key:ident, $versions:expr, $handler:expr, $dispatch:expr;)*) => {
        &[$(Call { key: ApiKey::$key, name: stringify!($key), versions: $versions, handler: $handler, dispatch: $dispatch }),*]
    };
}

pub(crate) static CALLS: &[Call] = table! {
    // Versions 0 to 2 are refused, but librdkafka before 2.11 compresses only if they are listed.
    Produce, 0..=11, Handler::Pipelined(|cx, body| data::produce(cx, body).boxed()), AnyNode;
    Fetch, 4..=17, alone!(data::fetch, data::encode_fetched), AnyNode;
    ListOffsets, 1..=9, alone!(data::list_offsets), AnyNode;
    Metadata, 0..=12, list!(data::metadata), AnyNode;
    ApiVersions, 0..=4, alone!(api_versions), AnyNode;
    InitProducerId, 0..=5, alone!(transactions::init_producer_id),
        AtCoordinator(or!(transactions::refusals::init_producer_id));
    OffsetForLeaderEpoch, 2..=4, alone!(data::offset_for_leader_epoch), AnyNode;

    // `server::sign_in` serves these while they are due.
    SaslHandshake, 0..=1, alone!(sasl::late_handshake), AnyNode;
    SaslAuthenticate, 0..=2, alone!(sasl::late_authenticate), AnyNode;

    FindCoordinator, 0..=6, alone!(groups::find_coordinator), AnyNode;
    JoinGroup, 0..=9, alone!(groups::join_group),
        AtCoordinator(or!(groups::refusals::join));
    SyncGroup, 0..=5, alone!(groups::sync_group),
        AtCoordinator(or!(groups::refusals::sync));
    Heartbeat, 0..=4, alone!(groups::heartbeat),
        AtCoordinator(or!(groups::refusals::heartbeat));
    LeaveGroup, 0..=5, alone!(groups::leave_group),
        AtCoordinator(or!(groups::refusals::leave));
    OffsetCommit, 0..=9, Handler::Alone(groups::any_offset_commit),
        AtCoordinator(groups::refuse_any_offset_commit);
    OffsetFetch, 0..=9, Handler::List(groups::any_offset_fetch), AnyNode;
    OffsetDelete, 0..=0, alone!(groups::offset_delete),
        AtCoordinator(or!(groups::refusals::offset_delete));
    ListGroups, 0..=5, list!(groups::list_groups),
        AtCoordinator(or!(groups::refusals::list));
    DescribeGroups, 0..=5, list!(groups::describe_groups),
        AtCoordinator(or!(groups::refusals::describe));
    DeleteGroups, 0..=2, alone!(groups::delete_groups),
        AtCoordinator(or!(groups::refusals::delete));

    // From version 4 on, this call passes only between Kafka's brokers.
    AddPartitionsToTxn, 0..=3, alone!(transactions::add_partitions),
        AtCoordinator(or!(transactions::refusals::add_partitions));
    AddOffsetsToTxn, 0..=4, alone!(transactions::add_offsets),
        AtCoordinator(or!(transactions::refusals::add_offsets));
    TxnOffsetCommit, 0..=4, alone!(transactions::commit_offsets),
        AtCoordinator(or!(transactions::refusals::commit_offsets));
    EndTxn, 0..=4, alone!(transactions::end),
        AtCoordinator(or!(transactions::refusals::end));
    DescribeProducers, 0..=0, list!(transactions::describe_producers), AnyNode;
    DescribeTransactions, 0..=0, list!(transactions::describe_transactions),
        AtCoordinator(or!(transactions::refusals::describe));
    ListTransactions, 0..=1, list!(transactions::list_transactions),
        AtCoordinator(or!(transactions::refusals::list));

    CreateTopics, 2..=7, alone!(admin::create_topics),
        Relayed(or!(admin::refusals::create_topics));
    DeleteTopics, 1..=6, alone!(admin::delete_topics),
        Relayed(or!(admin::refusals::delete_topics));
    CreatePartitions, 0..=3, alone!(admin::create_partitions),
        Relayed(or!(admin::refusals::create_partitions));
    DeleteRecords, 0..=2, alone!(admin::delete_records),
        Relayed(or!(admin::refusals::delete_records));
    DescribeConfigs, 1..=4, list!(admin::describe_configs, admin::encode_descriptions), AnyNode;
    AlterConfigs, 0..=2, alone!(admin::alter_configs),
        Relayed(or!(admin::refusals::alter_configs));
    IncrementalAlterConfigs, 0..=1, alone!(admin::incremental_alter_configs),
        Relayed(or!(admin::refusals::incremental_alter_configs));
    DescribeCluster, 0..=1, alone!(admin::describe_cluster), AnyNode;
    DescribeLogDirs, 1..=4, list!(admin::describe_log_dirs), AnyNode;
    AlterPartitionReassignments, 0..=0, alone!(admin::alter_reassignments), AnyNode;
    ListPartitionReassignments, 0..=0, alone!(admin::list_reassignments), AnyNode;
};

pub(crate) fn find(key: i16, version: i16) -> Option<&'static Call> {
    CALLS.iter().find(|call| call.key as i16 == key && call.versions.contains(&version))
}

fn advertised() -> ApiVersionsResponse {
    let describe = |call: &Call| {
        ApiVersion::default()
            .with_api_key(call.key as i16)
            .with_min_version(*call.versions.start())
            .with_max_version(*call.versions.end())
    };
    let mut keys = Vec::from_iter(CALLS.iter().map(describe));
    keys.sort_by_key(|call| call.api_key);
    ApiVersionsResponse::default().with_api_keys(keys)
}

async fn api_versions(_: &Context, _: ApiVersionsRequest) -> ApiVersionsResponse {
    advertised()
}

/// Answers ApiVersions. A client that is newer than us is told in the form that all can read.
pub(crate) fn greet(version: i16) -> Result<Reply, Fault> {
    if find(ApiKey::ApiVersions as i16, version).is_some() {
        return Reply::encode(&advertised(), version);
    }
    Reply::encode(&advertised().with_error_code(ResponseError::UnsupportedVersion.code()), 0)
}
