//! The cluster as one node sees it, for operators and for clients that look for leaders.

use std::time::Duration;

use lowwater_store::ShardId;

use crate::group::Group;
use crate::ids::MemberId;
use crate::node::Node;
use crate::{Cluster, Endpoints, NodeId};

/// What is known of other nodes is up to half a second old.
#[derive(Clone, Debug)]
pub struct Status {
    /// `None` while the founders wait for each other.
    pub id: Option<String>,
    /// The node whose view this is.
    pub node: NodeId,
    pub coordinator: Option<NodeId>,
    pub nodes: Vec<NodeStatus>,
    pub shards: Vec<ShardStatus>,
}

/// One node.
#[derive(Clone, Debug, Default)]
pub struct NodeStatus {
    pub id: NodeId,
    /// Where other nodes reach it.
    pub address: String,
    pub endpoints: Endpoints,
    /// Its release, once it has been heard from.
    pub version: Option<String>,
    pub is_reachable: bool,
    /// If it is out of reach: why, and how long ago it last answered.
    pub fault: Option<String>,
    pub silent_for: Option<Duration>,
    pub is_ready: bool,
    pub is_disk_full: bool,
    /// How much of its journal it keeps for entries that some node may still need.
    pub log_bytes: u64,
}

/// One shard.
#[derive(Clone, Debug)]
pub struct ShardStatus {
    pub id: u16,
    /// `None` unless it was within reach and had a majority in the last second.
    pub leader: Option<NodeId>,
    pub term: u64,
    pub partitions: usize,
    /// The size of one replica's segments.
    pub bytes: u64,
    /// Every node, whatever it has of the shard.
    pub members: Vec<ReplicaStatus>,
}

/// What a node has of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It holds the records, and votes.
    Voter,
    /// It holds the records or is copying them, and has no vote.
    Learner,
    /// It knows the shard's state, and asks a voter for records.
    Outline,
}

/// One node's part in one shard.
#[derive(Clone, Copy, Debug)]
pub struct ReplicaStatus {
    pub node: NodeId,
    pub role: Role,
    /// How many entries it was behind the furthest node when it was last heard from.
    pub lag: Option<u64>,
    /// While it catches up by copying segments: how many bytes it has fetched.
    pub copied_bytes: Option<u64>,
}

/// Where a shard's partitions are served.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Leadership {
    /// The last that this node knows of, unless that is this node and it has lost its majority.
    pub leader: Option<NodeId>,
    /// Rises with every new leader. Batches carry it.
    pub epoch: i32,
    /// Those that vote, the preferred leader first.
    pub replicas: Vec<NodeId>,
    /// Those of them that are within reach and not copying.
    pub in_sync: Vec<NodeId>,
}

impl Node {
    fn describe_node(&self, member: MemberId) -> NodeStatus {
        let (report, heard) = (self.report_of(member), self.peers.heard(member));
        let is_reachable = self.live(member, |_| ()).is_some();
        let known = report.clone().unwrap_or_default();
        NodeStatus {
            id: member.node(),
            address: self.peers.address(member.node()).unwrap_or_default(),
            endpoints: known.endpoints.clone(),
            version: report.map(|report| report.version.clone()),
            is_reachable,
            fault: heard.fault,
            silent_for: heard.at.filter(|_| !is_reachable).map(|at| at.elapsed()),
            is_ready: is_reachable && known.is_ready,
            is_disk_full: known.is_disk_full,
            log_bytes: known.log_bytes,
        }
    }

    fn describe_shard(&self, group: &Group) -> ShardStatus {
        let reported = |member| Some(self.report_of(member)?.shard(group.shard));
        let furthest = group.members().into_iter().filter_map(|it| reported(it)?.applied).max();
        let describe = |member: MemberId| {
            let report = reported(member);
            let role = match report {
                _ if group.is_voter(member) => Role::Voter,
                Some(it) if it.wants_records && group.shard != ShardId::METADATA => Role::Learner,
                _ => Role::Outline,
            };
            let lag = report.and_then(|it| Some(furthest?.saturating_sub(it.applied.unwrap_or(0))));
            let copied_bytes = self.live(member, |it| it.shard(group.shard).copied_bytes).flatten();
            ReplicaStatus { node: member.node(), role, lag, copied_bytes }
        };
        let partitions =
            Vec::from_iter(self.replica.store().shards()[group.shard].partitions().cloned());
        ShardStatus {
            id: group.shard.0,
            leader: self.recent_leader(group).map(MemberId::node),
            term: group.term(),
            partitions: partitions.len(),
            bytes: partitions.iter().map(|partition| partition.bytes()).sum(),
            members: group.members().into_iter().map(describe).collect(),
        }
    }
}

impl Cluster {
    /// All nodes, by id. Until the cluster is founded, its founders.
    pub fn nodes(&self) -> Vec<NodeStatus> {
        let node = &self.node;
        let mut members = Vec::from_iter(node.placement().members.keys().copied());
        if members.is_empty() {
            let unmet = |id| if id == node.me.node() { node.me } else { MemberId::new(id, 0) };
            members.extend(node.founders.keys().copied().map(unmet));
        }
        members.into_iter().map(|member| node.describe_node(member)).collect()
    }

    /// The nodes and the shards. Asks nobody, so it works on a node that is cut off.
    pub fn status(&self) -> Status {
        Status {
            id: self.id().map(str::to_owned),
            node: self.node_id(),
            coordinator: self.coordinator(),
            nodes: self.nodes(),
            shards: self.node.groups().iter().map(|it| self.node.describe_shard(it)).collect(),
        }
    }

    /// As in [`Leadership`], and cheap enough for every request.
    pub fn leader(&self, shard: ShardId) -> (Option<NodeId>, i32) {
        let Ok(group) = self.node.group(shard) else { return (None, 0) };
        let (leader, term) = group.leader().unzip();
        // A candidate's term may never have a leader, and a client must not wait for one.
        let term =
            term.unwrap_or_else(|| self.node.replica.store().shards()[shard].leader_epoch() as u64);
        let leader = leader.filter(|leader| *leader != self.node.me || group.is_leading());
        (leader.map(MemberId::node), i32::try_from(term).unwrap_or(i32::MAX))
    }

    /// Who leads a shard, and who holds it.
    pub fn leadership(&self, shard: ShardId) -> Leadership {
        let (node, (leader, epoch)) = (&self.node, self.leader(shard));
        let mut voters = node.group(shard).map(Group::voters).unwrap_or_default();
        let preferred = node.placement().leader(shard);
        voters.sort_by_key(|voter| Some(*voter) != preferred);
        let is_in_sync = |voter: &&MemberId| {
            Some(voter.node()) == leader
                || node.live(**voter, |it| it.shard(shard).copied_bytes.is_none()) == Some(true)
        };
        Leadership {
            leader,
            epoch,
            replicas: voters.iter().map(|voter| voter.node()).collect(),
            in_sync: voters.iter().filter(is_in_sync).map(|voter| voter.node()).collect(),
        }
    }
}
