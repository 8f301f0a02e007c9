//! The group calls.

mod admin;
mod caller;
mod coordinator;
mod legacy;
mod members;
mod offsets;
pub(crate) mod refusals;
#[cfg(test)]
mod tests;

pub(crate) use admin::{delete_groups, describe_groups, list_groups};
pub(crate) use caller::{caller, code_of};
pub(crate) use coordinator::find_coordinator;
pub use legacy::old_commit;
pub(crate) use legacy::{any_offset_commit, any_offset_fetch, refuse_any_offset_commit};
pub(crate) use members::{heartbeat, join_group, leave_group, sync_group};
pub(crate) use offsets::{commit, offset_delete};
