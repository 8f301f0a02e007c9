//! JoinGroup, SyncGroup, Heartbeat and LeaveGroup.

use std::time::Duration;

use bytes::Bytes;
use kafka_protocol::messages::join_group_response::JoinGroupResponseMember;
use kafka_protocol::messages::leave_group_response::MemberResponse;
use kafka_protocol::messages::{
    HeartbeatRequest, HeartbeatResponse, JoinGroupRequest, JoinGroupResponse, LeaveGroupRequest,
    LeaveGroupResponse, SyncGroupRequest, SyncGroupResponse,
};
use kafka_protocol::protocol::StrBytes;
use lowwater_broker::{Error, GroupError};
use lowwater_coordinator::{Join, JoinedMember, MemberError, Profile, Protocol, Sync};

use super::caller::{caller, code_of, identity};
use crate::Context;
use crate::error::coordinator_code;

fn millis(count: i32) -> Option<Duration> {
    u64::try_from(count).ok().map(Duration::from_millis)
}

fn profile(cx: &Context, request: &JoinGroupRequest) -> Profile {
    let session_timeout = millis(request.session_timeout_ms).unwrap_or_default();
    let protocols = request.protocols.iter().map(|protocol| Protocol {
        name: protocol.name.to_string(),
        // A slice would keep the connection's whole buffer for as long as the member stays.
        metadata: Bytes::copy_from_slice(&protocol.metadata),
    });
    Profile {
        instance_id: request.group_instance_id.as_deref().map(str::to_owned),
        client_id: cx.client_id.to_string(),
        client_host: cx.peer.ip().to_canonical().to_string(),
        session_timeout,
        // Version 0 has none.
        rebalance_timeout: millis(request.rebalance_timeout_ms).unwrap_or(session_timeout),
        protocols: protocols.collect(),
    }
}

pub(crate) async fn join_group(cx: &Context, request: JoinGroupRequest) -> JoinGroupResponse {
    let join = Join {
        member_id: request.member_id.to_string(),
        protocol_type: request.protocol_type.to_string(),
        profile: profile(cx, &request),
        can_rejoin_with_id: cx.version >= 4,
        can_skip_assignment: cx.version >= 9,
    };
    let member = |JoinedMember { id, instance_id, metadata }| {
        JoinGroupResponseMember::default()
            .with_member_id(id.into())
            .with_group_instance_id(instance_id.filter(|_| cx.version >= 5).map(StrBytes::from))
            .with_metadata(metadata)
    };
    match cx.broker.groups().join(&request.group_id, join).await {
        Ok(joined) => JoinGroupResponse::default()
            .with_generation_id(joined.generation)
            .with_protocol_type((cx.version >= 7).then(|| joined.protocol_type.into()))
            .with_protocol_name(Some(joined.protocol.into()))
            .with_leader(joined.leader.into())
            .with_skip_assignment(joined.skips_assignment)
            .with_member_id(joined.member_id.into())
            .with_members(joined.members.into_iter().map(member).collect()),
        Err(error) => not_joined(
            cx,
            coordinator_code(&error),
            match error {
                Error::Group(GroupError::Member(MemberError::MemberIdRequired(id))) => id.into(),
                _ => request.member_id,
            },
        ),
    }
}

pub(super) fn not_joined(cx: &Context, code: i16, member_id: StrBytes) -> JoinGroupResponse {
    JoinGroupResponse::default()
        .with_error_code(code)
        .with_generation_id(-1)
        .with_protocol_name((cx.version < 7).then(StrBytes::default))
        .with_member_id(member_id)
}

pub(crate) async fn sync_group(cx: &Context, request: SyncGroupRequest) -> SyncGroupResponse {
    let assignments = request.assignments.iter().map(|it| (&*it.member_id, &*it.assignment));
    let sync = Sync {
        caller: caller(request.generation_id, &request.member_id, &request.group_instance_id),
        protocol_type: request.protocol_type.as_deref(),
        protocol: request.protocol_name.as_deref(),
        assignments: assignments.collect(),
    };
    match cx.broker.groups().sync(&request.group_id, sync).await {
        Ok(synced) => SyncGroupResponse::default()
            .with_protocol_type((cx.version >= 5).then(|| synced.protocol_type.into()))
            .with_protocol_name((cx.version >= 5).then(|| synced.protocol.into()))
            .with_assignment(synced.assignment),
        Err(error) => SyncGroupResponse::default().with_error_code(coordinator_code(&error)),
    }
}

pub(crate) async fn heartbeat(cx: &Context, request: HeartbeatRequest) -> HeartbeatResponse {
    let caller = caller(request.generation_id, &request.member_id, &request.group_instance_id);
    let outcome = cx.broker.groups().heartbeat(&request.group_id, caller);
    HeartbeatResponse::default().with_error_code(code_of(outcome))
}

pub(crate) async fn leave_group(cx: &Context, request: LeaveGroupRequest) -> LeaveGroupResponse {
    let is_batched = cx.version >= 3;
    let leavers = if is_batched {
        request.members.iter().map(|it| identity(&it.member_id, &it.group_instance_id)).collect()
    } else {
        vec![identity(&request.member_id, &None)]
    };
    let response = LeaveGroupResponse::default();
    match cx.broker.groups().leave(&request.group_id, &leavers).await {
        Ok(outcomes) if is_batched => {
            let members = request.members.into_iter().zip(outcomes).map(|(member, outcome)| {
                MemberResponse::default()
                    .with_member_id(member.member_id)
                    .with_group_instance_id(member.group_instance_id)
                    .with_error_code(code_of(outcome))
            });
            response.with_members(members.collect())
        }
        Ok(outcomes) => response.with_error_code(code_of(Result::from_iter(outcomes))),
        Err(error) => response.with_error_code(coordinator_code(&error)),
    }
}
