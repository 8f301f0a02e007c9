//! What the coordinator keeps in memory: leases, members, claims on keys, and whose turn it is.
//!
//! One node has one office for as long as it runs. In a cluster a node opens a new one each time it
//! comes to coordinate, so nothing that it knew in an earlier tenure is taken for true. A handle
//! that does not coordinate has an office with no authority, which refuses every command.

use std::sync::Arc;

use dashmap::DashMap;
use lowwater_cluster::RaftLog;
use lowwater_store::{Proposer, StoreError};

use crate::groups::Workers;
use crate::membership::Memberships;
use crate::transactions::{Claims, Gates, Transactors};
use crate::turns::Turns;
use crate::wait::StopSignal;
use crate::{Broker, OpenError};

#[derive(Default)]
pub(crate) struct Office {
    pub(crate) proposer: Option<Proposer>,
    pub(crate) raft: Option<RaftLog>,
    /// By group.
    pub(crate) workers: DashMap<Arc<str>, Arc<Workers>>,
    pub(crate) memberships: Memberships,
    pub(crate) gates: Gates,
    pub(crate) claims: Arc<Claims>,
    pub(crate) transactors: Transactors,
    /// Changes to one topic's name take turns.
    pub(crate) topic_turns: Turns,
    /// So do changes to users.
    pub(crate) users_turn: tokio::sync::Mutex<()>,
    /// Raised when a shutdown begins, or the tenure ends.
    pub(crate) stop: StopSignal,
}

impl Office {
    pub(crate) fn new(proposer: Option<Proposer>, raft: Option<RaftLog>) -> Arc<Self> {
        Arc::new(Self { proposer, raft, ..Self::default() })
    }
}

pub(crate) fn not_coordinating() -> StoreError {
    StoreError::Unavailable("this node does not coordinate its cluster".into())
}

impl Broker {
    pub(crate) fn office(&self) -> &Office {
        &self.office
    }

    /// Refuses unless this handle can still give commands.
    pub(crate) fn check_coordinating(&self) -> Result<(), StoreError> {
        self.proposer()?.log().check_open()
    }

    /// Whether it falls to this handle to give the commands that keep topics within their settings.
    pub(crate) fn has_authority(&self) -> bool {
        self.office().proposer.is_some()
    }

    /// Completes what the last start or the last coordinator left, and takes up its groups.
    pub(crate) async fn open_office(&self) -> Result<(), OpenError> {
        self.keep_time().await?;
        self.finish_interrupted_work().await?;
        self.store_cluster_settings().await?;
        self.settle_all_topics().await?;
        self.settle_pause().await?;
        self.restore_groups().await?;
        self.spawn(self.clone().keep_timing_out_transactions());
        Ok(())
    }
}
