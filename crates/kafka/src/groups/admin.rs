//! ListGroups, DescribeGroups and DeleteGroups.

use kafka_protocol::messages::delete_groups_response::DeletableGroupResult;
use kafka_protocol::messages::describe_groups_response::{DescribedGroup, DescribedGroupMember};
use kafka_protocol::messages::list_groups_response::ListedGroup;
use kafka_protocol::messages::{
    DeleteGroupsRequest, DeleteGroupsResponse, DescribeGroupsRequest, DescribeGroupsResponse,
    GroupId, ListGroupsRequest, ListGroupsResponse,
};
use kafka_protocol::protocol::StrBytes;
use lowwater_access::Resource;
use lowwater_broker::Membership;
use lowwater_coordinator::{Seat, State};

use super::code_of;
use crate::request::distinct;
use crate::{Context, error, operations};

const GROUP_TYPE: &str = "classic";

fn state_name(state: State) -> &'static str {
    match state {
        State::Empty => "Empty",
        State::PreparingRebalance => "PreparingRebalance",
        State::CompletingRebalance => "CompletingRebalance",
        State::Stable => "Stable",
    }
}

fn passes(filter: &[StrBytes], name: &str) -> bool {
    filter.is_empty() || filter.iter().any(|wanted| wanted.trim().eq_ignore_ascii_case(name))
}

pub(crate) async fn list_groups(cx: &Context, request: ListGroupsRequest) -> ListGroupsResponse {
    if !passes(&request.types_filter, GROUP_TYPE) {
        return ListGroupsResponse::default();
    }
    let since = |version, text| StrBytes::from(if cx.version >= version { text } else { "" });
    let groups = cx.broker.groups().names().into_iter().filter_map(|name| {
        let Membership { state, group_metadata } = cx.broker.groups().membership(&name)?;
        passes(&request.states_filter, state_name(state)).then(|| {
            ListedGroup::default()
                .with_group_id(GroupId(name.to_string().into()))
                .with_protocol_type(group_metadata.protocol_type.into())
                .with_group_state(since(4, state_name(state)))
                .with_group_type(since(5, GROUP_TYPE))
        })
    });
    ListGroupsResponse::default().with_groups(groups.collect())
}

pub(crate) async fn describe_groups(
    cx: &Context,
    request: DescribeGroupsRequest,
) -> DescribeGroupsResponse {
    let groups = distinct(request.groups, GroupId::clone).into_iter().map(|name| {
        if let Err(error) = cx.broker.user().authorize(None, Resource::Group, &name) {
            return DescribedGroup::default()
                .with_error_code(error::code(&error))
                .with_group_id(name);
        }
        let mut group = match cx.broker.groups().membership(&name) {
            Some(membership) => describe(membership, cx.version),
            None => DescribedGroup::default().with_group_state("Dead".into()),
        };
        if request.include_authorized_operations {
            group.authorized_operations = operations::on_group(&cx.broker, &name);
        }
        group.with_group_id(name)
    });
    DescribeGroupsResponse::default().with_groups(groups.collect())
}

fn describe(Membership { state, group_metadata }: Membership, version: i16) -> DescribedGroup {
    let protocol = (state == State::Stable).then_some(group_metadata.protocol);
    let members = group_metadata.members.into_iter().map(|(id, Seat { profile, assignment })| {
        let metadata = protocol.as_ref().and_then(|protocol| profile.metadata(protocol)).cloned();
        DescribedGroupMember::default()
            .with_member_id(id.into())
            .with_group_instance_id(profile.instance_id.filter(|_| version >= 4).map(Into::into))
            .with_client_id(profile.client_id.into())
            // Java's way of printing an address, which tools expect.
            .with_client_host(format!("/{}", profile.client_host).into())
            .with_member_metadata(metadata.unwrap_or_default())
            .with_member_assignment(protocol.as_ref().map(|_| assignment).unwrap_or_default())
    });
    DescribedGroup::default()
        .with_group_state(state_name(state).into())
        .with_protocol_type(group_metadata.protocol_type.into())
        .with_members(members.collect())
        .with_protocol_data(protocol.unwrap_or_default().into())
}

pub(crate) async fn delete_groups(
    cx: &Context,
    request: DeleteGroupsRequest,
) -> DeleteGroupsResponse {
    let mut results = Vec::new();
    for name in distinct(request.groups_names, GroupId::clone) {
        let code = code_of(cx.broker.groups().delete(&name).await);
        results.push(DeletableGroupResult::default().with_group_id(name).with_error_code(code));
    }
    DeleteGroupsResponse::default().with_results(results)
}
