//! Coming into a cluster that runs, as a new node or with a new disk, and going from it.
//!
//! A new disk is a new member. It has promised nothing, and starts with no vote in any shard.

use std::sync::atomic::Ordering::Relaxed;

use lowwater_store::{SettingsRequest, StoreError};
use serde::{Deserialize, Serialize};

use crate::founding::Charter;
use crate::ids::MemberId;
use crate::node::Node;
use crate::placement::Placement;
use crate::wire::Request;
use crate::{Cluster, unavailable};

/// What a node says of itself as it asks to be let in.
#[derive(Serialize, Deserialize)]
pub(crate) struct Application {
    pub(crate) member: MemberId,
    address: String,
    request: SettingsRequest,
    /// The members that its directory has been, whose place is its own.
    earlier: Vec<MemberId>,
    /// The cluster that they were in.
    origin: Option<u128>,
    /// Whether it may take the place of any other with its number.
    replaces: bool,
    /// A founder may take that of one at its own address, which its options name.
    is_founder: bool,
    known_version: u32,
}

/// The coordinator's last word. What may pass is an error instead.
#[derive(Serialize, Deserialize)]
pub(crate) enum Verdict {
    Admitted(Charter),
    Refused { why: String },
}

fn was_removed(member: MemberId) -> String {
    format!(
        "node {} has been removed from its cluster, or replaced by one with another data directory; \
         to add it again, empty its data directory, and start it with --join and a free --node-id",
        member.node()
    )
}

impl Node {
    /// Asks the node at an address to let this one in. `Ok(Err(why))` is worth another try.
    pub(crate) async fn apply_at(
        &self,
        address: &str,
    ) -> Result<Result<Charter, String>, StoreError> {
        let card = self.wallet.card().await;
        let join = Request::Join(Application {
            member: self.me,
            address: self.peers.own_address().into(),
            request: self.request.clone(),
            earlier: card.members,
            origin: card.origin,
            replaces: self.replaces,
            is_founder: self.join.is_empty(),
            known_version: self.known_version,
        });
        match self.peers.ask_stranger(self, address, &join).await {
            Ok(Verdict::Admitted(charter)) => Ok(Ok(charter)),
            Ok(Verdict::Refused { why }) => Err(self.replica.fail(why)),
            Err(error) => Ok(Err(error.into_reason())),
        }
    }

    /// Decides on a node that applies, or with `may_forward` has the coordinator do so.
    pub(crate) async fn consider(
        &self,
        application: Application,
        may_forward: bool,
    ) -> Result<Verdict, StoreError> {
        let (member, address) = (application.member, &application.address);
        if member == self.me {
            return Err(unavailable(
                "that is this node itself; give --join another node's address",
            ));
        } else if let Some((theirs, ours)) = application.origin.zip(self.charter.get())
            && theirs != ours.origin
        {
            return Err(unavailable(
                "it is in another cluster than this node's data; to join that, use an empty data directory",
            ));
        } else if self.tenure().is_err() {
            let elsewhere = self.coordinator().filter(|it| may_forward && *it != self.me);
            let coordinator = elsewhere.ok_or_else(|| {
                unavailable(
                    "its cluster has no coordinator; a majority of every shard must be running",
                )
            })?;
            return self.ask(coordinator, &Request::Join(application)).await;
        }
        if !self.greet(address).await.is_ok_and(|it| it.member == member) {
            return Err(unavailable(format!(
                "the cluster cannot reach this node at {address}; check --peer-advertise"
            )));
        }
        let node = member.node();
        if let Some(old) = self.placement().member_of(node).filter(|old| *old != member)
            && let Some(there) = self.peers.address(node)
            && !self.placement().former.contains(&member)
            && (old == self.me || self.greet(&there).await.is_ok_and(|it| it.member == old))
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
        let placement = self.change(admit).await?;
        let ours = self.charter.get().ok_or(StoreError::Closed)?;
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
        self.contrast_with(&it.request).map_or(Ok(()), |contrast| {
            Err(format!("this node has {contrast}; start it with what the cluster has"))
        })
    }

    /// Whether a member has gone, and no shard still counts on its vote.
    pub(crate) fn is_done_with(&self, member: MemberId) -> bool {
        self.placement().former.contains(&member)
            && !self.groups().iter().any(|group| group.may_count_on(member))
    }

    /// This node is no longer needed. If it has only just started, that was a mistake.
    pub(crate) fn dismiss(&self) {
        match self.has_caught_up.load(Relaxed) {
            true => _ = self.is_dismissed.send_replace(true),
            false => _ = self.replica.fail(was_removed(self.me)),
        }
    }
}

impl Cluster {
    /// Resolves when this node has been removed from its cluster, and should stop.
    pub async fn removed(&self) {
        _ = self.node.is_dismissed.subscribe().wait_for(|is_dismissed| *is_dismissed).await;
    }
}
