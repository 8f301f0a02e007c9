//! The input is a call's key and version, a byte each, and what follows the correlation id. What
//! the guard passes must decode in bounded memory, and the decoder must read just what it checked.

#![no_main]

use bytes::Bytes;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::Decodable;
use lowwater_kafka::fuzzing::{guard, old_commit, served};

libfuzzer_sys::fuzz_target!(init: lowwater_fuzz::write_seeds(seeds), |input: &[u8]| {
    decodes(input);
});

fn decode(key: ApiKey, version: i16, body: &mut Bytes) -> bool {
    macro_rules! one_of {
        ($($key:ident $request:ident,)*) => {
            match key {
                ApiKey::OffsetCommit if version < 2 => old_commit(body, version).is_some(),
                ApiKey::OffsetFetch => OffsetFetchRequest::decode(body, version.max(1)).is_ok(),
                $(ApiKey::$key => $request::decode(body, version).is_ok(),)*
                _ => panic!("{key:?} is served: add it to this list"),
            }
        };
    }
    one_of! {
        Produce ProduceRequest, Fetch FetchRequest, ListOffsets ListOffsetsRequest,
        Metadata MetadataRequest, ApiVersions ApiVersionsRequest,
        InitProducerId InitProducerIdRequest, OffsetForLeaderEpoch OffsetForLeaderEpochRequest,
        FindCoordinator FindCoordinatorRequest, JoinGroup JoinGroupRequest,
        SyncGroup SyncGroupRequest, Heartbeat HeartbeatRequest, LeaveGroup LeaveGroupRequest,
        OffsetCommit OffsetCommitRequest, OffsetDelete OffsetDeleteRequest,
        ListGroups ListGroupsRequest, DescribeGroups DescribeGroupsRequest,
        DeleteGroups DeleteGroupsRequest, AddPartitionsToTxn AddPartitionsToTxnRequest,
        AddOffsetsToTxn AddOffsetsToTxnRequest, TxnOffsetCommit TxnOffsetCommitRequest,
        EndTxn EndTxnRequest, DescribeProducers DescribeProducersRequest,
        DescribeTransactions DescribeTransactionsRequest, ListTransactions ListTransactionsRequest,
        CreateTopics CreateTopicsRequest, DeleteTopics DeleteTopicsRequest,
        CreatePartitions CreatePartitionsRequest, DeleteRecords DeleteRecordsRequest,
        DescribeConfigs DescribeConfigsRequest, AlterConfigs AlterConfigsRequest,
        IncrementalAlterConfigs IncrementalAlterConfigsRequest,
        DescribeCluster DescribeClusterRequest, DescribeLogDirs DescribeLogDirsRequest,
        SaslHandshake SaslHandshakeRequest, SaslAuthenticate SaslAuthenticateRequest,
    }
}

fn decodes(input: &[u8]) -> bool {
    let [key, version, rest @ ..] = input else { return false };
    let call = served().find(|call| (call.0 as i16, call.1) == ((*key).into(), (*version).into()));
    let (Some((key, version)), bytes) = (call, Bytes::copy_from_slice(rest)) else { return false };
    let Some(mut body) = guard(key, version, &bytes) else { return false };
    if !decode(key, version, &mut body) {
        return false;
    }
    let read = bytes.len() - body.len();
    assert!(guard(key, version, &bytes.slice(..read)).is_some(), "the decoder read less");
    assert!(guard(key, version, &bytes.slice(..read - 1)).is_none(), "the decoder read more");
    true
}

/// One request for each version. All twos are a flexible request with one element in each array.
/// All zeros are an older one with none, which then gets each 1 that keeps it whole.
fn seeds() -> Vec<Vec<u8>> {
    let seed = |(key, version): (ApiKey, i16)| {
        let fill = if key.request_header_version(version) >= 2 { 2 } else { 0 };
        let mut input = [&[key as u8, version as u8, 0, 0][..], &[fill; 200]].concat();
        for at in (4..100).filter(|_| fill == 0) {
            input[at] = 1;
            input[at] = decodes(&input).into();
        }
        // Produce's oldest versions are listed, and refused.
        assert!(decodes(&input) || (key == ApiKey::Produce && version < 3), "{key:?} v{version}");
        input
    };
    served().map(seed).collect()
}
