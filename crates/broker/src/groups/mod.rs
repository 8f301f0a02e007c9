//! Consumer groups: their members or workers, their committed offsets, and their holds.
//!
//! A group is read by Kafka's *members*, which keep a session and share out the partitions
//! themselves, or by *workers*, which poll for leases. It never has both. The rules for members are
//! in `lowwater_coordinator`, and this gives them the time, ids and a place on disk.
//!
//! Whatever changes who is in a group takes the group's turn alone. A commit shares the turn from its
//! check until it is queued. So it is applied before any later generation is saved, and the member
//! that takes over a partition reads it.

mod admin;
mod commit;
mod describe;
mod error;
mod leases;
mod live;
mod members;
mod poll;
mod registry;
mod room;
mod subscriptions;
mod workers;

use std::sync::Arc;

use lowwater_store::{Proposer, Store};

pub use commit::{Commit, CommitBy};
pub use describe::{Group, GroupOffset, Membership};
pub use error::GroupError;
pub use leases::Receipt;
pub use poll::{Delivery, Gap, Poll};
pub(crate) use registry::Registry;

use crate::Settings;
use crate::access::Accounts;
use crate::atomic::Atomic;
use crate::catch_up::CatchUp;
use crate::read::Scanner;
use crate::refusal::Explainer;
use crate::service::Service;
use crate::stop::StopSignal;
use crate::topics::TopicCache;

/// Runs consumer groups. Only the coordinator knows their members and leases, and changes them.
pub type Groups = Service<GroupsState>;

/// What [`Groups`] owns and uses.
pub struct GroupsState {
    pub(crate) store: Arc<Store>,
    pub(crate) proposer: Proposer,
    pub(crate) settings: Arc<Settings>,
    pub(crate) cache: Arc<TopicCache>,
    pub(crate) scanner: Scanner,
    pub(crate) explainer: Arc<Explainer>,
    pub(crate) stop: Arc<StopSignal>,
    pub(crate) atomic: Arc<Atomic>,
    pub(crate) catch_up: Arc<CatchUp>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) registry: Registry,
}
