//! The group calls.

mod admin;
mod coordinator;
mod legacy;
mod members;
mod offsets;
pub(crate) mod refusals;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::hash::Hash;

use kafka_protocol::ResponseError;
use kafka_protocol::protocol::StrBytes;
use lowwater_broker::MembershipError;
use lowwater_broker::coordinator::{Caller, GroupError, Identity};

pub(crate) use admin::{delete_groups, describe_groups, list_groups};
pub(crate) use coordinator::find_coordinator;
pub use legacy::old_commit;
pub(crate) use legacy::{any_offset_commit, any_offset_fetch, refuse_any_offset_commit};
pub(crate) use members::{heartbeat, join_group, leave_group, sync_group};
pub(crate) use offsets::{commit, offset_commit, offset_delete, offset_fetch};

/// Kafka's code for an error about a group.
pub(crate) fn code(error: &MembershipError) -> i16 {
    use ResponseError as Kafka;
    let kafka = match error {
        MembershipError::Group(error) => match error {
            GroupError::MemberIdRequired(_) => Kafka::MemberIdRequired,
            GroupError::UnknownMember => Kafka::UnknownMemberId,
            GroupError::IllegalGeneration => Kafka::IllegalGeneration,
            GroupError::RebalanceInProgress => Kafka::RebalanceInProgress,
            GroupError::FencedInstance => Kafka::FencedInstanceId,
            GroupError::InconsistentProtocol => Kafka::InconsistentGroupProtocol,
            GroupError::InvalidSessionTimeout => Kafka::InvalidSessionTimeout,
            GroupError::Full => Kafka::GroupMaxSizeReached,
            GroupError::Unavailable => Kafka::CoordinatorNotAvailable,
        },
        MembershipError::Forbidden(resource) => crate::error::forbidden(*resource),
        MembershipError::InvalidName => Kafka::InvalidGroupId,
        // Clients pause and try again on this one, so they take over when the workers stop.
        MembershipError::LeasedToWorkers => Kafka::CoordinatorLoadInProgress,
        MembershipError::TooManyGroups => Kafka::PolicyViolation,
        MembershipError::NotFound => Kafka::GroupIdNotFound,
        MembershipError::NotEmpty => Kafka::NonEmptyGroup,
        MembershipError::Subscribed => Kafka::GroupSubscribedToTopic,
        MembershipError::UnknownPartition => Kafka::UnknownTopicOrPartition,
        MembershipError::MetadataTooLarge => Kafka::OffsetMetadataTooLarge,
    };
    kafka.code()
}

pub(crate) fn code_of(outcome: Result<(), impl Into<MembershipError>>) -> i16 {
    outcome.map_or_else(|error| code(&error.into()), |()| 0)
}

fn identity<'a>(member_id: &'a StrBytes, instance_id: &'a Option<StrBytes>) -> Identity<'a> {
    Identity { member_id, instance_id: instance_id.as_deref() }
}

/// The member that a request names.
pub(crate) fn caller<'a>(
    generation: i32,
    member_id: &'a StrBytes,
    instance_id: &'a Option<StrBytes>,
) -> Caller<'a> {
    Caller { identity: identity(member_id, instance_id), generation }
}

/// Drops repeats, so that a small request cannot ask for a large reply many times over.
pub(crate) fn distinct<T, K: Eq + Hash>(mut items: Vec<T>, key: impl Fn(&T) -> K) -> Vec<T> {
    let mut seen = HashSet::new();
    items.retain(|item| seen.insert(key(item)));
    items
}
