//! What the group calls answer on a node that does not coordinate.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::delete_groups_response::DeletableGroupResult;
use kafka_protocol::messages::describe_groups_response::DescribedGroup;
use kafka_protocol::messages::*;

use super::{members, offsets};
use crate::Context;
use crate::error::Failure;
use crate::request::distinct;

fn is_taking_over(failure: &Failure) -> bool {
    failure.code == ResponseError::CoordinatorLoadInProgress.code()
}

/// For the two calls in which Java's client takes `COORDINATOR_LOAD_IN_PROGRESS` as fatal.
fn never_loading(failure: &Failure) -> i16 {
    if is_taking_over(failure) {
        ResponseError::CoordinatorNotAvailable.code()
    } else {
        failure.code
    }
}

/// Clients ask every node for its list, so only the one that is about to have any gives an error.
pub(crate) fn code_for_list(failure: &Failure) -> i16 {
    if is_taking_over(failure) { failure.code } else { 0 }
}

pub(crate) fn join(cx: &Context, request: JoinGroupRequest, why: Failure) -> JoinGroupResponse {
    members::not_joined(cx, why.code, request.member_id)
}

pub(crate) fn sync(_: &Context, _: SyncGroupRequest, why: Failure) -> SyncGroupResponse {
    SyncGroupResponse::default().with_error_code(never_loading(&why))
}

pub(crate) fn heartbeat(_: &Context, _: HeartbeatRequest, why: Failure) -> HeartbeatResponse {
    HeartbeatResponse::default().with_error_code(never_loading(&why))
}

pub(crate) fn leave(_: &Context, _: LeaveGroupRequest, why: Failure) -> LeaveGroupResponse {
    LeaveGroupResponse::default().with_error_code(why.code)
}

pub(super) fn offset_commit(request: OffsetCommitRequest, why: Failure) -> OffsetCommitResponse {
    offsets::commit_response(request, std::iter::repeat(why.code))
}

pub(crate) fn offset_delete(
    _: &Context,
    _: OffsetDeleteRequest,
    why: Failure,
) -> OffsetDeleteResponse {
    OffsetDeleteResponse::default().with_error_code(why.code)
}

pub(crate) fn list(_: &Context, _: ListGroupsRequest, why: Failure) -> ListGroupsResponse {
    ListGroupsResponse::default().with_error_code(code_for_list(&why))
}

pub(crate) fn describe(
    _: &Context,
    request: DescribeGroupsRequest,
    why: Failure,
) -> DescribeGroupsResponse {
    let groups = distinct(request.groups, GroupId::clone)
        .into_iter()
        .map(|name| DescribedGroup::default().with_group_id(name).with_error_code(why.code));
    DescribeGroupsResponse::default().with_groups(groups.collect())
}

pub(crate) fn delete(
    _: &Context,
    request: DeleteGroupsRequest,
    why: Failure,
) -> DeleteGroupsResponse {
    let results = distinct(request.groups_names, GroupId::clone)
        .into_iter()
        .map(|name| DeletableGroupResult::default().with_group_id(name).with_error_code(why.code));
    DeleteGroupsResponse::default().with_results(results.collect())
}
