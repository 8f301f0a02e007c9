//! Which node serves a call, and what a node that may be behind says.
//!
//! - Records are served by a partition's leader, and groups and transactions by the coordinator.
//!   Other nodes give the code that makes a client look for the right one.
//! - A change to topics is passed on to the coordinator, whichever node gets it.
//! - No node says that something is unknown or out of range until it has caught up.

mod dispatch;
mod doubts;
mod nodes;
mod relay;

pub(crate) use self::dispatch::{Dispatch, change};
pub(crate) use self::doubts::{catch_up, is_doubtful};
pub(crate) use self::nodes::{Nodes, replication_factor};
pub(crate) use self::relay::{Relayed, SERVICE, read_request, untried, write_reply};
