//! Who a node is: which member, at which start, and in which cluster.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use lowwater_store::StoreError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::card::CardFile;
use crate::error::StartError;
use crate::ids::{MemberId, NodeId};
use crate::lineage::Lineage;
use crate::placement::Placement;
use crate::replica::Replica;
use crate::wire;

const IDENTITY: &str = "identity";
pub(crate) const CHARTER: &str = "charter";

/// An identity as the journal has it.
#[derive(Clone, Serialize, Deserialize)]
struct Noted {
    member: MemberId,
    lineage: Lineage,
}

/// Which cluster a node is in, and how that was placed when the node came.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Charter {
    pub(crate) id: String,
    pub(crate) placement: Placement,
    /// Unlike the id, no other cluster has it, even one that was made from a backup of this.
    pub(crate) origin: u128,
    /// Whether `placement` is the first.
    pub(crate) is_founding: bool,
    /// That of the broker that it was made from, whose offsets keep their meaning.
    #[serde(default)]
    pub(crate) inherited_timeline: Option<u128>,
}

pub(crate) struct Identity {
    pub(crate) me: MemberId,
    pub(crate) lineage: Lineage,
    /// Set once it is in a cluster.
    pub(crate) charter: OnceLock<Charter>,
    replica: Arc<Replica>,
}

fn meeting_note(member: MemberId) -> String {
    format!("met-{member}")
}

impl Identity {
    fn new(
        replica: &Arc<Replica>,
        Noted { member, lineage }: Noted,
        charter: Option<Charter>,
    ) -> Self {
        let charter = charter.map(OnceLock::from).unwrap_or_default();
        Self { me: member, lineage, charter, replica: replica.clone() }
    }

    /// The latest start at which this node has met another.
    pub(crate) fn met_at(&self, member: MemberId) -> Option<u64> {
        wire::from_bytes(&self.replica.note(&meeting_note(member))?).ok()
    }

    /// Says whether that start of the member is new to this node.
    pub(crate) async fn note_meeting(
        &self,
        member: MemberId,
        epoch: u64,
    ) -> Result<bool, StoreError> {
        let is_new = self.met_at(member) < Some(epoch);
        if is_new {
            self.replica.set_note(&meeting_note(member), wire::to_bytes(&epoch)).await?;
        }
        Ok(is_new)
    }

    pub(crate) fn lost_its_state(&self, how: &str) -> StoreError {
        self.replica.store().fail(format!(
            "the data directory of node {} {how}, so it may have forgotten records and votes that \
             others count on; start it with the directory that it last ran with, or else with \
             an empty one, to copy all that it had anew",
            self.me.node()
        ))
    }
}

fn note<T: DeserializeOwned>(
    replica: &Replica,
    name: &'static str,
) -> Result<Option<T>, StartError> {
    let decoded = replica.note(name).map(|bytes| wire::from_bytes(&bytes)).transpose();
    decoded.map_err(|fault| StartError::Unreadable(name, fault))
}

/// Finds who this node is and which cluster it is in, or makes the directory that of a new node.
/// This start is durably in its lineage before any other node can hear of it.
pub(crate) async fn identify(
    replica: &Arc<Replica>,
    card: &CardFile,
    node: NodeId,
    founders: &BTreeMap<NodeId, String>,
    joins: bool,
) -> Result<Identity, StartError> {
    let dir = card.dir.clone();
    let (known, charter) = (note::<Noted>(replica, IDENTITY)?, note(replica, CHARTER)?);
    // One that has never been in a cluster has promised nothing, and may take another number.
    let known = known.filter(|it| charter.is_some() || it.member.node() == node);
    let member = MemberId::new(node, replica.store().random_id() as u32);
    let mut identity = known.unwrap_or(Noted { member, lineage: Lineage::default() });
    if identity.member.node() != node {
        return Err(StartError::OtherNode { dir, found: identity.member.node(), given: node });
    }
    identity.lineage.extend(replica.store().now().time_of_day.0.max(0) as u64);
    if charter.is_some() {
        replica.set_note(IDENTITY, wire::to_bytes(&identity)).await?;
        return Ok(Identity::new(replica, identity, charter));
    }
    let is_alone = founders.len() == 1 && !joins;
    if founders.is_empty() && !joins {
        return Err(StartError::NoFounders);
    } else if !founders.contains_key(&node) && !joins {
        return Err(StartError::NotAFounder(node));
    } else if has_data(replica) && !is_alone {
        return Err(StartError::NotEmpty(dir));
    }
    let is_empty = !has_data(replica);
    let noted = card.change(|card| {
        card.note_member(identity.member);
        card.is_expendable = is_empty;
    });
    noted.await?;
    replica.enlist((IDENTITY, wire::to_bytes(&identity)), !is_empty).await?;
    Ok(Identity::new(replica, identity, None))
}

pub(crate) fn has_data(replica: &Replica) -> bool {
    let shards = replica.store().shards();
    !shards.catalog().is_empty() || !shards.users().is_empty()
}
