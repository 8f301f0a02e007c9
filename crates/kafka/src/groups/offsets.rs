//! OffsetCommit, OffsetFetch and OffsetDelete.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::offset_commit_response::{
    OffsetCommitResponsePartition, OffsetCommitResponseTopic,
};
use kafka_protocol::messages::offset_delete_response::{
    OffsetDeleteResponsePartition, OffsetDeleteResponseTopic,
};
use kafka_protocol::messages::offset_fetch_response::{
    OffsetFetchResponseGroup, OffsetFetchResponsePartition, OffsetFetchResponsePartitions,
    OffsetFetchResponseTopic, OffsetFetchResponseTopics,
};
use kafka_protocol::messages::{
    OffsetCommitRequest, OffsetCommitResponse, OffsetDeleteRequest, OffsetDeleteResponse,
    OffsetFetchRequest, OffsetFetchResponse, TopicName,
};
use kafka_protocol::protocol::StrBytes;
use lowwater_access::Resource;
use lowwater_broker::{Commit, CommitBy, GroupOffset, Offset, Scope};

use super::{caller, code_of};
use crate::error::{self, Fault, coordinator_code};
use crate::request::distinct;
use crate::{Context, cluster};

/// A negative index becomes one that no topic has.
fn index(partition: i32) -> u32 {
    partition.cast_unsigned()
}

/// One partition's commit. A negative number stands for none.
pub(crate) fn commit(
    topic: &str,
    partition: i32,
    offset: i64,
    leader_epoch: i32,
    metadata: &Option<StrBytes>,
) -> Commit {
    Commit {
        topic: topic.to_owned(),
        partition: index(partition),
        offset: u64::try_from(offset).ok().map(Offset),
        leader_epoch: Some(leader_epoch).filter(|epoch| *epoch >= 0),
        metadata: metadata.as_deref().filter(|text| !text.is_empty()).map(str::to_owned),
    }
}

pub(crate) async fn offset_commit(
    cx: &Context,
    request: OffsetCommitRequest,
) -> OffsetCommitResponse {
    let commits = Vec::from_iter(request.topics.iter().flat_map(|topic| {
        topic.partitions.iter().map(|it| {
            commit(
                &topic.name,
                it.partition_index,
                it.committed_offset,
                it.committed_leader_epoch,
                &it.committed_metadata,
            )
        })
    }));
    let generation = request.generation_id_or_member_epoch;
    let caller = caller(generation, &request.member_id, &request.group_instance_id);
    match cx.broker.groups().commit(&request.group_id, CommitBy::Member(caller), commits).await {
        Ok(outcomes) => commit_response(request, outcomes.into_iter().map(code_of)),
        Err(error) => commit_response(request, std::iter::repeat(coordinator_code(&error))),
    }
}

pub(super) fn commit_response(
    request: OffsetCommitRequest,
    mut codes: impl Iterator<Item = i16>,
) -> OffsetCommitResponse {
    let topics = request.topics.into_iter().map(|topic| {
        let partitions = topic.partitions.iter().zip(&mut codes).map(|(it, code)| {
            OffsetCommitResponsePartition::default()
                .with_partition_index(it.partition_index)
                .with_error_code(code)
        });
        OffsetCommitResponseTopic::default()
            .with_partitions(partitions.collect())
            .with_name(topic.name)
    });
    OffsetCommitResponse::default().with_topics(topics.collect())
}

/// The code for a name that the user has no grant on. The broker only leaves its offsets out.
fn refusal(cx: &Context, resource: Resource, name: &str) -> Option<i16> {
    cx.broker.user().authorize(None, resource, name).err().map(|error| error::code(&error))
}

/// Any node serves OffsetFetch, and one that cannot hangs up. Given `NOT_COORDINATOR`, librdkafka
/// would not ask again, and would leave those partitions unread until the next rebalance.
pub(super) async fn catch_up_on_offsets(
    cx: &Context,
    request: &OffsetFetchRequest,
) -> Result<(), Fault> {
    let scopes = match cx.version {
        8.. => request.groups.iter().map(|it| Scope::Group(&it.group_id)).collect(),
        _ => vec![Scope::Group(&request.group_id)],
    };
    cluster::catch_up(cx, scopes).await.map_err(|_| Fault::Behind("the latest offsets"))
}

pub(crate) async fn offset_fetch(cx: &Context, request: OffsetFetchRequest) -> OffsetFetchResponse {
    if cx.version >= 8 {
        let groups = distinct(request.groups, |it| it.group_id.clone()).into_iter().map(|group| {
            let wanted = (group.topics)
                .map(|all| all.into_iter().map(|it| (it.name, it.partition_indexes)).collect());
            OffsetFetchResponseGroup::default()
                .with_error_code(refusal(cx, Resource::Group, &group.group_id).unwrap_or(0))
                .with_topics(committed(cx, &group.group_id, wanted, request.require_stable))
                .with_group_id(group.group_id)
        });
        return OffsetFetchResponse::default().with_groups(groups.collect());
    }
    let wanted = (request.topics)
        .map(|all| all.into_iter().map(|it| (it.name, it.partition_indexes)).collect());
    let topics =
        committed(cx, &request.group_id, wanted, request.require_stable).into_iter().map(|topic| {
            let partitions = topic.partitions.into_iter().map(|it| {
                OffsetFetchResponsePartition::default()
                    .with_partition_index(it.partition_index)
                    .with_committed_offset(it.committed_offset)
                    .with_committed_leader_epoch(it.committed_leader_epoch)
                    .with_metadata(it.metadata)
                    .with_error_code(it.error_code)
            });
            OffsetFetchResponseTopic::default()
                .with_name(topic.name)
                .with_partitions(partitions.collect())
        });
    let refused = refusal(cx, Resource::Group, &request.group_id).filter(|_| cx.version >= 2);
    OffsetFetchResponse::default()
        .with_error_code(refused.unwrap_or(0))
        .with_topics(topics.collect())
}

/// A group's offsets in the wanted partitions, or in all where it has one.
fn committed(
    cx: &Context,
    group: &str,
    wanted: Option<Vec<(TopicName, Vec<i32>)>>,
    require_stable: bool,
) -> Vec<OffsetFetchResponseTopics> {
    // Asked first, so that a commit that ends in between is seen in one or the other.
    let pending =
        if require_stable { cx.broker.groups().pending_commits(group) } else { Default::default() };
    let mut offsets = cx.broker.groups().get(group).map(|group| group.offsets).unwrap_or_default();
    offsets.retain(|offset| offset.is_committed);
    let wanted = wanted.unwrap_or_else(|| {
        let topics = offsets.chunk_by(|a, b| a.topic == b.topic).map(|topic| {
            let partitions = topic.iter().map(|it| it.partition.cast_signed());
            (TopicName(topic[0].topic.to_string().into()), partitions.collect())
        });
        topics.collect()
    });
    let group_refusal = refusal(cx, Resource::Group, group);
    let mut seen = std::collections::HashSet::new();
    let topics = wanted.into_iter().map(|(name, mut partitions)| {
        partitions.retain(|partition| seen.insert((name.clone(), *partition)));
        let refused = group_refusal.or_else(|| refusal(cx, Resource::Topic, &name));
        let partitions = partitions.into_iter().map(|partition| {
            if let Some(code) = refused {
                return position(None).with_partition_index(partition).with_error_code(code);
            }
            let key = (name.as_str(), index(partition));
            if !pending.is_empty() && pending.contains(&(key.0.into(), key.1)) {
                return position(None)
                    .with_partition_index(partition)
                    .with_error_code(ResponseError::UnstableOffsetCommit.code());
            }
            let found = offsets.binary_search_by_key(&key, |it| (&it.topic, it.partition));
            position(found.ok().map(|at| &offsets[at])).with_partition_index(partition)
        });
        OffsetFetchResponseTopics::default().with_partitions(partitions.collect()).with_name(name)
    });
    topics.collect()
}

fn position(found: Option<&GroupOffset>) -> OffsetFetchResponsePartitions {
    let metadata = found.and_then(|it| it.metadata.clone()).unwrap_or_default();
    OffsetFetchResponsePartitions::default()
        .with_committed_offset(found.map_or(-1, |it| it.offset.0.cast_signed()))
        .with_committed_leader_epoch(found.and_then(|it| it.leader_epoch).unwrap_or(-1))
        .with_metadata(Some(metadata.into()))
}

pub(crate) async fn offset_delete(
    cx: &Context,
    request: OffsetDeleteRequest,
) -> OffsetDeleteResponse {
    let partitions = Vec::from_iter(request.topics.iter().flat_map(|topic| {
        topic.partitions.iter().map(|it| (topic.name.as_str(), index(it.partition_index)))
    }));
    let deleted = cx.broker.groups().delete_offsets(&request.group_id, &partitions).await;
    let mut outcomes = match deleted {
        Ok(outcomes) => outcomes.into_iter(),
        Err(error) => {
            return OffsetDeleteResponse::default().with_error_code(coordinator_code(&error));
        }
    };
    let topics = request.topics.into_iter().map(|topic| {
        let partitions = topic.partitions.iter().zip(&mut outcomes).map(|(it, outcome)| {
            OffsetDeleteResponsePartition::default()
                .with_partition_index(it.partition_index)
                .with_error_code(code_of(outcome))
        });
        OffsetDeleteResponseTopic::default()
            .with_partitions(partitions.collect())
            .with_name(topic.name)
    });
    OffsetDeleteResponse::default().with_topics(topics.collect())
}
