//! How founders come to be a cluster, and how any other node asks to be let in.
//!
//! - Each founder draws an id for its disk, and asks all the others for theirs. The same list gives
//!   each of them the same first state, so nothing needs to be agreed beyond it.
//! - A founder that finds the cluster founded with another disk under its number has been wiped,
//!   and joins as any new node does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use lowwater_partition::TopicId;
use lowwater_store::StoreError;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::healing::Healing;
use crate::identity::{CHARTER, Charter, has_data};
use crate::ids::{MemberId, NodeId};
use crate::messages::{Application, Request, Verdict, Welcome};
use crate::placement::Placement;
use crate::raft::Members;
use crate::settings::{Agreement, contrast};
use crate::shards::RaftShards;
use crate::tasks::Tasks;
use crate::wire;

/// Set on a node that has founded a cluster where another cluster expects it.
const RIVAL: &str = "rival";
const ASK_EVERY: Duration = Duration::from_millis(100);
/// A lone founder with no data may be the wiped first node of a cluster, whose others then call.
const LISTEN_FOR: Duration = Duration::from_millis(1500);

/// A node's way into a cluster: as a founder, or by asking one that runs.
pub(crate) struct Entrance {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) agreement: Arc<Agreement>,
    pub(crate) healing: Healing,
    pub(crate) tasks: Arc<Tasks>,
    pub(crate) founders: BTreeMap<NodeId, String>,
    /// Nodes of the cluster that it is to join.
    pub(crate) join: Vec<String>,
    /// Whether it may take the place of any member that has its number, as it joins.
    pub(crate) replaces: bool,
    /// The address of a node that has looked here for an earlier disk of this one.
    pub(crate) missed_by: Mutex<Option<String>>,
}

impl Entrance {
    /// Asks the node at an address to let this one in. `Ok(Err(why))` is worth another try.
    async fn apply_at(&self, address: &str) -> Result<Result<Charter, String>, StoreError> {
        let card = self.healing.card.card().await;
        let join = Request::Join(Application {
            member: self.shards.nodes.me,
            address: self.shards.nodes.peers.own_address().into(),
            request: self.agreement.request.clone(),
            earlier: card.members,
            origin: card.origin,
            replaces: self.replaces,
            is_founder: self.join.is_empty(),
            known_version: self.shards.nodes.report.read().known_version,
        });
        match self.shards.nodes.peers.ask_stranger(address, &join).await {
            Ok(Verdict::Admitted(charter)) => Ok(Ok(charter)),
            Ok(Verdict::Refused { why }) => Err(self.shards.store().fail(why)),
            Err(error) => Ok(Err(error.into_reason())),
        }
    }

    pub(crate) fn welcome(&self) -> Welcome {
        Welcome {
            member: self.shards.nodes.me,
            address: self.shards.nodes.peers.own_address().to_owned(),
            founders: self.founders.keys().copied().collect(),
            charter: self.shards.nodes.identity.charter.get().cloned(),
            settings: self.agreement.settings_to_found_with(),
        }
    }

    /// Returns once this node is in a cluster and may take part in it.
    pub(crate) async fn enter(&self, cluster_id: Option<String>) -> Result<(), StoreError> {
        if self.shards.nodes.identity.charter.get().is_none() {
            let charter = self.gather(cluster_id).await?;
            let (id, nodes) = (&charter.id, charter.placement.members.len());
            if charter.is_founding {
                self.found(&charter).await?;
                tracing::info!(id, nodes, "founded a cluster");
            } else {
                self.shards.replica.set_note(CHARTER, wire::to_bytes(&charter)).await?;
                tracing::info!(id, nodes, "joined a cluster");
            }
            _ = self.shards.nodes.identity.charter.set(charter);
        } else if self.is_lone_founder() && self.shards.replica.note(RIVAL).is_some() {
            // Or each restart would take writes until the other cluster next called.
            sleep(LISTEN_FOR).await;
        }
        // It takes no write while its card says that it has nothing. Others are renewed as it runs.
        while self.healing.renew_card().await.is_err() && self.is_lone_founder() {
            self.shards.store().check_running()?;
            sleep(ASK_EVERY).await;
        }
        self.shards.store().check_running()
    }

    fn is_lone_founder(&self) -> bool {
        let is_alone = |placement: &Placement| placement.members.len() == 1;
        self.shards
            .nodes
            .identity
            .charter
            .get()
            .is_some_and(|it| it.is_founding && is_alone(&it.placement))
            && is_alone(&self.shards.nodes.placement())
    }

    /// The node at this address has called for an earlier data directory of this one.
    pub(crate) fn note_call_for_predecessor(&self, address: &str) {
        *self.missed_by.lock() = Some(address.to_owned());
        if !self.is_lone_founder() {
            return;
        }
        let (replica, id) = (self.shards.replica.clone(), self.shards.nodes.me.node());
        let why = format!(
            "the node at {address:?} is of an earlier cluster that counts on a node {id} here, so \
             this node was wiped, and has founded a second one by mistake; the first lacks all that \
             was written here, which `lowwater detach` keeps readable; start this node on an empty \
             data directory with --join --replace, or else stop the earlier cluster's nodes"
        );
        self.tasks.spawn(async move {
            _ = replica.set_note(RIVAL, Default::default()).await;
            replica.store().fail(why);
        });
    }

    /// Asks until all founders have answered in one round, or a cluster has let this node in.
    async fn gather(&self, cluster_id: Option<String>) -> Result<Charter, StoreError> {
        let others = Vec::from_iter(
            self.founders.iter().filter(|(id, _)| **id != self.shards.nodes.me.node()),
        );
        let (mut told, is_new) = (BTreeMap::new(), !has_data(&self.shards.replica));
        let settings = self.agreement.settings_to_found_with();
        if others.is_empty() && self.join.is_empty() && is_new {
            sleep(LISTEN_FOR).await;
        }
        loop {
            let mut members = BTreeMap::from([(
                self.shards.nodes.me,
                self.shards.nodes.peers.own_address().to_owned(),
            )]);
            let (mut doors, mut faults) = (self.join.clone(), Vec::new());
            let welcomes =
                join_all(others.iter().map(|(_, address)| self.shards.nodes.peers.greet(address)))
                    .await;
            for (&(&node, address), welcome) in others.iter().zip(welcomes) {
                let why = match welcome {
                    Err(error) => error.into_reason(),
                    Ok(it) if it.member.node() != node => {
                        format!("node {} is at that address; check --peers", it.member.node())
                    }
                    Ok(Welcome { charter: Some(charter), .. }) => {
                        if charter.is_founding
                            && charter.placement.members.contains_key(&self.shards.nodes.me)
                        {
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
                    others.is_empty().then(|| self.shards.store().timeline().0);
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
            let voters = vec![placement.replicas(shard).iter().copied().collect()];
            let members = Members { voters, all: placement.members.keys().copied().collect() };
            (wire::to_bytes(&members), placement.replicas(shard).contains(&self.shards.nodes.me))
        };
        let note = (CHARTER, wire::to_bytes(charter));
        self.shards.replica.found(note, wire::to_bytes(placement), beginning).await
    }
}

/// A number that follows from the founders' disks.
fn origin_of(members: &BTreeMap<MemberId, String>) -> u128 {
    let mix = |id: u128, member: &MemberId| {
        fastrand::Rng::with_seed((id >> 64) as u64 ^ id as u64 ^ member.sender().0).u128(..)
    };
    members.keys().fold(0, mix)
}
