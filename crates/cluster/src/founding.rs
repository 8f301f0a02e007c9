//! Who a node is, and how founders come to be a cluster.
//!
//! - Each founder draws an id for its disk, and asks all the others for theirs. The same list gives
//!   each of them the same first state, so nothing needs to be agreed beyond it.
//! - A founder that finds the cluster founded with another disk under its number has been wiped,
//!   and joins as any new node does.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use lowwater_partition::TopicId;
use lowwater_peer::CallError;
use lowwater_store::replica::{Beginning, Replica};
use lowwater_store::{ClusterSettings, OpenError, StoreError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::NodeId;
use crate::card::Wallet;
use crate::ids::MemberId;
use crate::lineage::Lineage;
use crate::node::Node;
use crate::placement::Placement;
use crate::raft::Members;
use crate::settings::contrast;
use crate::wire::{self, Request};

const IDENTITY: &str = "identity";
const CHARTER: &str = "charter";
/// Set on a node that has founded a cluster where another cluster expects it.
const RIVAL: &str = "rival";
const ASK_EVERY: Duration = Duration::from_millis(100);
const ANSWER_WITHIN: Duration = Duration::from_secs(1);
/// A lone founder with no data may be the wiped first node of a cluster, whose others then call.
const LISTEN_FOR: Duration = Duration::from_millis(1500);

/// Why a node cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{} belongs to node {found}, not {given}; check --node-id and --data-dir", dir.display())]
    OtherNode { dir: PathBuf, found: NodeId, given: NodeId },
    #[error(
        "{} holds topics or users, so it can only be the first node of a cluster; found one with \
         --peers naming this node alone, or choose an empty data directory",
        .0.display()
    )]
    NotEmpty(PathBuf),
    #[error(
        "this node is in no cluster yet; name a node of one with --join, or the founders with --peers, this node among them"
    )]
    NoFounders,
    #[error(
        "--peers does not name node {0}, which is in no cluster yet; check --node-id, or to add it \
         to a cluster that runs, give --join in place of --peers"
    )]
    NotAFounder(NodeId),
    #[error("the data directory's note {0:?} {1}")]
    Unreadable(&'static str, String),
    #[error(
        "{why}, and the node cannot set its data aside to copy it anew: {source}; check its drive"
    )]
    SetAside { why: String, source: std::io::Error },
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) member: MemberId,
    pub(crate) lineage: Lineage,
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

#[derive(Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub(crate) member: MemberId,
    address: String,
    founders: Vec<NodeId>,
    charter: Option<Charter>,
    settings: ClusterSettings,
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
    replica: &Replica,
    wallet: &Wallet,
    node: NodeId,
    founders: &BTreeMap<NodeId, String>,
    joins: bool,
) -> Result<(Identity, Option<Charter>), StartError> {
    let dir = wallet.dir.clone();
    let (known, charter) = (note::<Identity>(replica, IDENTITY)?, note(replica, CHARTER)?);
    // One that has never been in a cluster has promised nothing, and may take another number.
    let known = known.filter(|it| charter.is_some() || it.member.node() == node);
    let member = MemberId::new(node, replica.store().random_id() as u32);
    let mut identity = known.unwrap_or(Identity { member, lineage: Lineage::default() });
    if identity.member.node() != node {
        return Err(StartError::OtherNode { dir, found: identity.member.node(), given: node });
    }
    identity.lineage.extend(replica.store().now().time_of_day.0.max(0) as u64);
    if charter.is_some() {
        replica.set_note(IDENTITY, wire::to_bytes(&identity)).await?;
        return Ok((identity, charter));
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
    let noted = wallet.change(|card| {
        card.note_member(identity.member);
        card.is_expendable = is_empty;
    });
    noted.await?;
    replica.enlist((IDENTITY, wire::to_bytes(&identity)), !is_empty).await?;
    Ok((identity, None))
}

fn has_data(replica: &Replica) -> bool {
    let shards = replica.store().shards();
    !shards.catalog().is_empty() || !shards.users().is_empty()
}

impl Node {
    pub(crate) fn welcome(&self) -> Welcome {
        Welcome {
            member: self.me,
            address: self.peers.own_address().to_owned(),
            founders: self.founders.keys().copied().collect(),
            charter: self.charter.get().cloned(),
            settings: self.settings_to_found_with(),
        }
    }

    pub(crate) async fn greet(&self, address: &str) -> Result<Welcome, CallError> {
        let late = || Err(CallError::Unreachable("it does not answer".into()));
        timeout(ANSWER_WITHIN, self.peers.ask_stranger(self, address, &Request::Hello {}))
            .await
            .unwrap_or_else(|_| late())
    }

    /// Returns once this node is in a cluster and may take part in it.
    pub(crate) async fn enter(&self, cluster_id: Option<String>) -> Result<(), StoreError> {
        if self.charter.get().is_none() {
            let charter = self.gather(cluster_id).await?;
            let (id, nodes) = (&charter.id, charter.placement.members.len());
            if charter.is_founding {
                self.found(&charter).await?;
                tracing::info!(id, nodes, "founded a cluster");
            } else {
                self.replica.set_note(CHARTER, wire::to_bytes(&charter)).await?;
                tracing::info!(id, nodes, "joined a cluster");
            }
            _ = self.charter.set(charter);
        } else if self.is_lone_founder() && self.replica.note(RIVAL).is_some() {
            // Or each restart would take writes until the other cluster next called.
            sleep(LISTEN_FOR).await;
        }
        // It takes no write while its card says that it holds nothing. Others are renewed as it runs.
        while self.renew_card().await.is_err() && self.is_lone_founder() {
            self.replica.store().check_running()?;
            sleep(ASK_EVERY).await;
        }
        self.replica.store().check_running()
    }

    fn is_lone_founder(&self) -> bool {
        let is_alone = |placement: &Placement| placement.members.len() == 1;
        self.charter.get().is_some_and(|it| it.is_founding && is_alone(&it.placement))
            && is_alone(&self.placement())
    }

    /// The node at this address has called for an earlier data directory of this one.
    pub(crate) fn note_call_for_predecessor(self: &Arc<Self>, address: &str) {
        *self.missed_by.lock() = Some(address.to_owned());
        if !self.is_lone_founder() {
            return;
        }
        let (node, id) = (self.clone(), self.me.node());
        let why = format!(
            "the node at {address:?} is of an earlier cluster that counts on a node {id} here, so \
             this node was wiped, and has founded a second one by mistake; the first lacks all that \
             was written here, which `lowwater detach` keeps readable; start this node on an empty \
             data directory with --join --replace, or else stop the earlier cluster's nodes"
        );
        self.spawn(async move {
            _ = node.replica.set_note(RIVAL, Default::default()).await;
            node.replica.fail(why);
        });
    }

    pub(crate) fn lost_its_state(&self, how: &str) -> StoreError {
        self.replica.fail(format!(
            "the data directory of node {} {how}, so it may have forgotten records and votes that \
             others count on; start it with the directory that it last ran with, or else with \
             an empty one, to copy all that it held anew",
            self.me.node()
        ))
    }

    /// Asks until all founders have answered in one round, or a cluster has let this node in.
    async fn gather(&self, cluster_id: Option<String>) -> Result<Charter, StoreError> {
        let others = Vec::from_iter(self.founders.iter().filter(|(id, _)| **id != self.me.node()));
        let (mut told, is_new) = (BTreeMap::new(), !has_data(&self.replica));
        let settings = self.settings_to_found_with();
        if others.is_empty() && self.join.is_empty() && is_new {
            sleep(LISTEN_FOR).await;
        }
        loop {
            let mut members = BTreeMap::from([(self.me, self.peers.own_address().to_owned())]);
            let (mut doors, mut faults) = (self.join.clone(), Vec::new());
            let welcomes = join_all(others.iter().map(|(_, address)| self.greet(address))).await;
            for (&(&node, address), welcome) in others.iter().zip(welcomes) {
                let why = match welcome {
                    Err(error) => error.into_reason(),
                    Ok(it) if it.member.node() != node => {
                        format!("node {} is at that address; check --peers", it.member.node())
                    }
                    Ok(Welcome { charter: Some(charter), .. }) => {
                        if charter.is_founding && charter.placement.members.contains_key(&self.me) {
                            return Ok(charter);
                        }
                        doors.push(address.clone());
                        continue;
                    }
                    Ok(it) if !it.founders.iter().eq(self.founders.keys()) => {
                        format!("it has the founders {:?}; give all the same --peers", it.founders)
                    }
                    Ok(it) => match contrast(&it.settings, &settings, "this node") {
                        Some(contrast) => format!("it has {contrast}; start all with the same"),
                        None => {
                            members.insert(it.member, it.address);
                            continue;
                        }
                    },
                };
                faults.push((address.clone(), why, "waiting for a founder"));
            }
            doors.extend(self.missed_by.lock().clone().filter(|_| is_new));
            if doors.is_empty() && members.len() == self.founders.len() {
                let origin = origin_of(&members);
                let id = cluster_id
                    .filter(|_| others.is_empty())
                    .unwrap_or_else(|| TopicId(origin).to_string());
                let mut placement = Placement::founding(members);
                placement.founding_settings = Some(settings);
                let inherited_timeline =
                    others.is_empty().then(|| self.replica.store().timeline().0);
                return Ok(Charter {
                    id,
                    placement,
                    origin,
                    is_founding: true,
                    inherited_timeline,
                });
            }
            for address in doors {
                match self.apply_at(&address).await? {
                    Ok(charter) => return Ok(charter),
                    Err(why) => faults.push((address, why, "waiting to join")),
                }
            }
            for (address, why, what) in faults {
                if told.insert(address.clone(), why.clone()).as_ref() != Some(&why) {
                    tracing::info!(?address, ?why, "{what}");
                }
            }
            sleep(ASK_EVERY).await;
        }
    }

    async fn found(&self, charter: &Charter) -> Result<(), StoreError> {
        let placement = &charter.placement;
        let beginning = |shard| {
            let voters = vec![placement.holders(shard).iter().copied().collect()];
            let members = Members { voters, all: placement.members.keys().copied().collect() };
            let is_held = placement.holders(shard).contains(&self.me);
            Beginning { members: wire::to_bytes(&members), is_held }
        };
        let note = (CHARTER, wire::to_bytes(charter));
        self.replica.found(note, wire::to_bytes(placement), beginning).await
    }
}

/// A number that follows from the founders' disks.
fn origin_of(members: &BTreeMap<MemberId, String>) -> u128 {
    let mix = |id: u128, member: &MemberId| {
        fastrand::Rng::with_seed((id >> 64) as u64 ^ id as u64 ^ member.sender().0).u128(..)
    };
    members.keys().fold(0, mix)
}
