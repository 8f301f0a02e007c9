//! What the calls of groups and of transactions read, and answer, in the same way.

use kafka_protocol::protocol::StrBytes;
use lowwater_broker::Error;
use lowwater_coordinator::{Caller, Identity};

use crate::error::coordinator_code;

pub(crate) fn code_of(outcome: Result<(), impl Into<Error>>) -> i16 {
    outcome.map_or_else(|error| coordinator_code(&error.into()), |()| 0)
}

pub(super) fn identity<'a>(
    member_id: &'a StrBytes,
    instance_id: &'a Option<StrBytes>,
) -> Identity<'a> {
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
