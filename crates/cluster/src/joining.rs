//! Letting a node into a cluster that runs, as a new node or with a new disk.
//!
//! A new disk is a new member. It has promised nothing, and starts with no vote in any shard.

use std::sync::Arc;

use lowwater_store::StoreError;

use crate::changes::Planner;
use crate::coordinator::Coordinator;
use crate::error::{unavailable, was_removed};
use crate::identity::Charter;
use crate::messages::{Application, Request, Verdict};
use crate::placement::Placement;
use crate::settings::Agreement;
use crate::shards::RaftShards;

/// Decides on the nodes that apply.
pub(crate) struct Admissions {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) coordinator: Arc<Coordinator>,
    pub(crate) planner: Arc<Planner>,
    pub(crate) agreement: Arc<Agreement>,
}

impl Admissions {
    /// Decides on a node that applies, or with `may_forward` has the coordinator do so.
    pub(crate) async fn consider(
        &self,
        application: Application,
        may_forward: bool,
    ) -> Result<Verdict, StoreError> {
        let (member, address) = (application.member, &application.address);
        if member == self.shards.nodes.me {
            return Err(unavailable(
                "that is this node itself; give --join another node's address",
            ));
        } else if let Some((theirs, ours)) =
            application.origin.zip(self.shards.nodes.identity.charter.get())
            && theirs != ours.origin
        {
            return Err(unavailable(
                "it is in another cluster than this node's data; to join that, use an empty data directory",
            ));
        } else if self.coordinator.log().is_err() {
            let elsewhere =
                self.shards.coordinator().filter(|it| may_forward && *it != self.shards.nodes.me);
            let coordinator = elsewhere.ok_or_else(|| {
                unavailable(
                    "its cluster has no coordinator; a majority of every shard must be running",
                )
            })?;
            return self.shards.nodes.ask(coordinator, &Request::Join(application)).await;
        }
        if !self.shards.nodes.peers.greet(address).await.is_ok_and(|it| it.member == member) {
            return Err(unavailable(format!(
                "the cluster cannot reach this node at {address}; check --peer-advertise"
            )));
        }
        let node = member.node();
        if let Some(old) =
            self.shards.nodes.placement().member_of(node).filter(|old| *old != member)
            && let Some(there) = self.shards.nodes.peers.address(node)
            && !self.shards.nodes.placement().former.contains(&member)
            && (old == self.shards.nodes.me
                || self.shards.nodes.peers.greet(&there).await.is_ok_and(|it| it.member == old))
        {
            let why = format!(
                "the cluster has a node {node}, which is running at {there}; choose another --node-id, and an empty data directory"
            );
            return Ok(Verdict::Refused { why });
        }
        let mut objection = None;
        let admit = |placement: &mut Placement| {
            objection = self.check_application(&application, placement).err();
            if objection.is_none() {
                let has_new_disk = placement.member_of(node).is_some();
                tracing::info!(node, ?address, has_new_disk, "a node joins");
                placement.admit(member, address.clone());
            }
            Ok::<_, StoreError>(())
        };
        let placement = self.planner.change(admit).await?;
        let ours = self.shards.nodes.identity.charter.get().ok_or(StoreError::Closed)?;
        Ok(match objection {
            Some(why) => Verdict::Refused { why },
            None => Verdict::Admitted(Charter { placement, is_founding: false, ..ours.clone() }),
        })
    }

    fn check_application(&self, it: &Application, placement: &Placement) -> Result<(), String> {
        let node = it.member.node();
        let was_there = it.earlier.iter().any(|member| placement.former.contains(member));
        match placement.member_of(node) {
            _ if placement.former.contains(&it.member) => return Err(was_removed(it.member)),
            old if old == Some(it.member) => {}
            Some(old) if it.earlier.contains(&old) && placement.leaving.contains(&old) => {
                return Err(was_removed(old));
            }
            Some(old) if it.earlier.contains(&old) => {}
            _ if was_there => return Err(was_removed(it.member)),
            _ if it.replaces => {}
            Some(old) if it.is_founder && placement.members.get(&old) == Some(&it.address) => {}
            Some(old) if !placement.leaving.contains(&old) => {
                return Err(format!(
                    "the cluster has a node {node}, which is down; start that with its own data \
                     directory, or choose another --node-id; if its data is lost, add --replace \
                     to take its place"
                ));
            }
            _ => {}
        }
        placement.check_known(it.known_version)?;
        self.agreement.contrast_with(&it.request).map_or(Ok(()), |contrast| {
            Err(format!("this node has {contrast}; start it with what the cluster has"))
        })
    }
}
