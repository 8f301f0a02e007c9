//! The cluster's nodes as this one sees them: which there should be, and how each is.

use std::sync::Arc;

use bytes::Bytes;
use lowwater_state::ShardId;
use lowwater_store::{Store, StoreError};
use parking_lot::{Mutex, RwLock};
use serde::de::DeserializeOwned;

use crate::error::unavailable;
use crate::identity::Identity;
use crate::ids::MemberId;
use crate::messages::Request;
use crate::peers::Peers;
use crate::placement::Placement;
use crate::report::Report;
use crate::wire;

pub(crate) struct Nodes {
    pub(crate) me: MemberId,
    pub(crate) identity: Arc<Identity>,
    pub(crate) peers: Peers,
    /// This node's own, as of the last round of upkeep.
    pub(crate) report: RwLock<Arc<Report>>,
    store: Arc<Store>,
    /// The placement as it was last decoded, and its bytes.
    placement: Mutex<(Bytes, Arc<Placement>)>,
}

impl Nodes {
    pub(crate) fn new(
        identity: Arc<Identity>,
        peers: Peers,
        store: Arc<Store>,
        report: Report,
    ) -> Self {
        let (me, report) = (identity.me, RwLock::new(Arc::new(report)));
        Self { me, identity, peers, report, store, placement: Mutex::default() }
    }

    /// Until a node that has joined is given the metadata shard, it goes by what it was told then.
    pub(crate) fn placement(&self) -> Arc<Placement> {
        let mut known = self.placement.lock();
        let stored = self.store.shards()[ShardId::METADATA].placement().clone();
        let newer = match self.identity.charter.get() {
            _ if known.0 != stored => wire::from_bytes::<Placement>(&stored).ok(),
            Some(charter) if known.1.members.is_empty() => Some(charter.placement.clone()),
            _ => None,
        };
        if let Some(placement) = newer {
            for (member, address) in &placement.members {
                match known.1.members.is_empty() || known.1.members.get(member) == Some(address) {
                    true => self.peers.suggest(member.node(), address),
                    false => self.peers.relocate(member.node(), address),
                }
            }
            *known = (stored, Arc::new(placement));
        }
        known.1.clone()
    }

    /// Whether a member is this node, or within reach.
    pub(crate) fn is_up(&self, member: MemberId) -> bool {
        self.live(member, |_| ()).is_some()
    }

    /// Whether a member is up, and has all of a shard's records.
    pub(crate) fn has_all_of(&self, member: MemberId, shard: ShardId) -> bool {
        self.live(member, |it| it.shard(shard).is_whole) == Some(true)
    }

    /// The size of one replica's segments.
    pub(crate) fn bytes_of(&self, shard: ShardId) -> u64 {
        self.store.shards()[shard].partitions().map(|it| it.bytes()).sum()
    }

    /// Looks at a member's report, if it is this node or within reach.
    pub(crate) fn live<T>(&self, member: MemberId, look: impl FnOnce(&Report) -> T) -> Option<T> {
        if member == self.me {
            Some(look(&self.report.read()))
        } else {
            self.peers.live(member, look)
        }
    }

    /// Whether a member within reach has damaged segments that it has yet to replace.
    pub(crate) fn has_damage(&self, member: MemberId) -> bool {
        self.live(member, |it| it.damaged_partitions > 0).unwrap_or(false)
    }

    /// A member's last report, however old.
    pub(crate) fn report_of(&self, member: MemberId) -> Option<Arc<Report>> {
        if member == self.me {
            Some(self.report.read().clone())
        } else {
            self.peers.heard(member).report
        }
    }

    pub(crate) async fn ask_with<T: DeserializeOwned>(
        &self,
        member: MemberId,
        request: &Request,
        body: Vec<Bytes>,
    ) -> Result<(T, Bytes), StoreError> {
        let answer = self.peers.ask(member, request, body).await;
        answer.map_err(|why| unavailable(format!("node {} gave no answer: {why}", member.node())))
    }

    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        member: MemberId,
        request: &Request,
    ) -> Result<T, StoreError> {
        Ok(self.ask_with(member, request, Vec::new()).await?.0)
    }
}
