//! Kafka's classic group protocol for one group, as a state machine without I/O or a clock.
//!
//! ```text
//!          a join               all have joined,               the leader's assignment
//!                               or time is up                  is saved
//! Empty ──────────> Preparing ─────────────────> Completing ──────────────────────────> Stable
//!   ^                 │   ^                          │                                    │
//!   └─ nobody left ───┘   └──────────────────────────┴── a member comes, goes or changes ─┘
//! ```
//!
//! After each call the driver sends [`ClassicGroup::take_replies`], stores [`ClassicGroup::take_save`] and reports
//! back to [`ClassicGroup::saved`], and calls [`ClassicGroup::expire`] at [`ClassicGroup::next_deadline`].
//!
//! - Every join and sync is answered exactly once, under the ticket that it was given.
//! - No member learns its assignment before the generation that contains it is saved.
//! - Metadata and assignments are opaque, but for the topics that a consumer subscribes to. So
//!   eager and cooperative consumers, and Connect's workers, are all the same here.
//!
//! This crate is internal to lowwater, and any release may change it.

mod group;
mod group_metadata;
mod join;
mod member;
mod messages;
mod rebalance;
mod subscription;
mod sync;

pub use group::{ClassicGroup, Config, State};
pub use group_metadata::{GroupMetadata, Profile, Protocol, Save, SaveId, Seat};
pub use messages::{
    Caller, Identity, Join, Joined, JoinedMember, MemberError, Reply, Sync, Synced, Ticket,
};
pub use subscription::CONSUMER_PROTOCOL_TYPE;
