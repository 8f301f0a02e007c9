//! The cluster as one node sees it, for operators and for clients that look for leaders.

use std::sync::Arc;
use std::time::Duration;

use lowwater_state::ShardId;

use crate::ids::{MemberId, NodeId};
use crate::options::Endpoints;
use crate::raft::RaftShard;
use crate::settings::Agreement;
use crate::shards::RaftShards;

/// What is known of other nodes is up to half a second old.
#[derive(Clone, Debug)]
pub struct Status {
    /// `None` until the founders have met, or this node has joined.
    pub id: Option<String>,
    /// The node whose view this is.
    pub node: NodeId,
    pub coordinator: Option<NodeId>,
    /// The cluster's version. It rises once every node knows a later one.
    pub version: u32,
    pub nodes: Vec<NodeStatus>,
    pub shards: Vec<ShardStatus>,
    /// How many bytes a second each node may copy for the change under way.
    pub copy_rate: Option<u64>,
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
    /// The latest version of a cluster that this release knows.
    pub known_version: Option<u32>,
    pub is_reachable: bool,
    /// If it is out of reach: why, and how long ago it last answered.
    pub fault: Option<String>,
    pub silent_for: Option<Duration>,
    pub is_ready: bool,
    pub is_disk_full: bool,
    /// Its disk cannot keep apart two topics whose names differ only in case.
    pub ignores_case: bool,
    /// How much of its journal it keeps for entries that some node may still need.
    pub log_bytes: u64,
    /// It is being removed.
    pub is_leaving: bool,
    /// Its partitions that are known to be damaged, and those that it has mended since its start.
    pub damaged_partitions: u64,
    pub mended_partitions: u64,
    /// It may have lost the end of these shards' logs, and does not vote freely until it knows.
    pub shards_in_doubt: u64,
    /// How the defaults for topics or the sign-in that it was started with differ from those in force.
    pub differing_options: Option<String>,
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
    /// The nodes that are to keep it, the one that is to lead first.
    pub planned: Vec<NodeId>,
    /// Some node has yet to take it, or to give it up.
    pub is_moving: bool,
}

/// What a node has of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It keeps the records, and votes.
    Voter,
    /// It keeps the records or is copying them, and has no vote.
    Learner,
    /// It knows the shard's state, and asks a voter for records.
    MetadataReplica,
}

/// One node's part in one shard.
#[derive(Clone, Copy, Debug)]
pub struct ReplicaStatus {
    pub node: NodeId,
    pub role: Role,
    /// How many entries it was behind the furthest node when it was last heard from.
    pub lag: Option<u64>,
    /// While it copies segments: how many bytes it has fetched.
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
    /// Those of them that are within reach and not far behind.
    pub in_sync: Vec<NodeId>,
}

/// Describes the cluster.
pub struct Observer {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) agreement: Arc<Agreement>,
    /// They stand for the nodes until the cluster is founded.
    pub(crate) founders: Vec<NodeId>,
}

impl Observer {
    fn describe_node(&self, member: MemberId) -> NodeStatus {
        let (report, heard) =
            (self.shards.nodes.report_of(member), self.shards.nodes.peers.heard(member));
        let is_reachable = self.shards.nodes.is_up(member);
        let (known, placement) =
            (report.clone().unwrap_or_default(), self.shards.nodes.placement());
        NodeStatus {
            id: member.node(),
            address: self.shards.nodes.peers.address(member.node()).unwrap_or_default(),
            endpoints: known.endpoints.clone(),
            differing_options: report
                .as_ref()
                .and_then(|it| self.agreement.contrast_with(&it.request)),
            known_version: report.as_ref().map(|it| it.known_version),
            version: report.map(|report| report.version.clone()),
            is_reachable,
            fault: heard.fault,
            silent_for: heard.at.filter(|_| !is_reachable).map(|at| at.elapsed()),
            is_ready: is_reachable && known.is_ready,
            is_disk_full: known.is_disk_full,
            ignores_case: known.ignores_case,
            log_bytes: known.log_bytes,
            is_leaving: placement.leaving.contains(&member),
            damaged_partitions: known.damaged_partitions,
            mended_partitions: known.mended_partitions,
            shards_in_doubt: known.shards_in_doubt,
        }
    }

    fn describe_shard(&self, raft_shard: &RaftShard) -> ShardStatus {
        let placement = self.shards.nodes.placement();
        let planned = placement.replicas(raft_shard.id);
        let reported = |member| Some(self.shards.nodes.report_of(member)?.shard(raft_shard.id));
        let furthest =
            raft_shard.members().into_iter().filter_map(|it| reported(it)?.applied).max();
        let describe = |member: MemberId| {
            let report = reported(member);
            let role = match report {
                _ if raft_shard.is_voter(member) => Role::Voter,
                _ if planned.contains(&member) => Role::Learner,
                Some(it)
                    if it.wants_records
                        && raft_shard.id != ShardId::METADATA
                        && self.shards.nodes.is_up(member) =>
                {
                    Role::Learner
                }
                _ => Role::MetadataReplica,
            };
            let lag = report.and_then(|it| Some(furthest?.saturating_sub(it.applied.unwrap_or(0))));
            let copied_bytes =
                self.shards.nodes.live(member, |it| it.shard(raft_shard.id).copied_bytes).flatten();
            ReplicaStatus { node: member.node(), role, lag, copied_bytes }
        };
        let members = Vec::from_iter(placement.members.keys().copied().map(describe));
        // A node that leaves keeps its records.
        let has_yet_to_change = |it: &ReplicaStatus| {
            it.role == Role::Learner && placement.staying().any(|member| member.node() == it.node)
        };
        let partitions = self.shards.store().shards()[raft_shard.id].partitions().count();
        ShardStatus {
            id: raft_shard.id.0,
            leader: self.shards.recent_leader(raft_shard).map(MemberId::node),
            term: raft_shard.term(),
            partitions,
            bytes: self.shards.nodes.bytes_of(raft_shard.id),
            planned: planned.iter().map(|it| it.node()).collect(),
            is_moving: !raft_shard.is_placed_by(&placement)
                || members.iter().any(has_yet_to_change),
            members,
        }
    }

    /// All nodes, by id. Until the cluster is founded, its founders.
    pub fn nodes(&self) -> Vec<NodeStatus> {
        let node = &self.shards.nodes;
        let mut members = Vec::from_iter(node.placement().members.keys().copied());
        if members.is_empty() {
            let others = self.founders.iter().filter(|id| **id != node.me.node());
            members.extend(others.map(|id| MemberId::new(*id, 0)).chain([node.me]));
            members.sort();
        }
        members.into_iter().map(|member| self.describe_node(member)).collect()
    }

    /// The nodes and the shards. Asks nobody, so it works on a node that is cut off.
    pub fn status(&self) -> Status {
        Status {
            id: self.shards.nodes.identity.charter.get().map(|it| it.id.clone()),
            node: self.shards.nodes.me.node(),
            coordinator: self.shards.coordinator().map(MemberId::node),
            version: self.shards.nodes.placement().version(),
            nodes: self.nodes(),
            shards: self.shards.all().iter().map(|it| self.describe_shard(it)).collect(),
            copy_rate: self.shards.nodes.placement().copy_rate.map(u64::from),
        }
    }

    /// As in [`Leadership`], and cheap enough for every request.
    pub fn leader(&self, shard: ShardId) -> (Option<NodeId>, i32) {
        let Ok(raft_shard) = self.shards.get(shard) else { return (None, 0) };
        let (leader, term) = raft_shard.leader().unzip();
        // A candidate's term may never have a leader, and a client must not wait for one.
        let term = term
            .unwrap_or_else(|| self.shards.replica.store().shards()[shard].leader_epoch() as u64);
        let leader =
            leader.filter(|leader| *leader != self.shards.nodes.me || raft_shard.is_leading());
        (leader.map(MemberId::node), i32::try_from(term).unwrap_or(i32::MAX))
    }

    /// Who leads a shard, and who keeps it.
    pub fn leadership(&self, shard: ShardId) -> Leadership {
        let (node, (leader, epoch)) = (&self.shards.nodes, self.leader(shard));
        let mut voters = self.shards.get(shard).map(RaftShard::voters).unwrap_or_default();
        let placement = node.placement();
        let preferred = placement.leader(shard);
        voters.retain(|voter| !placement.former.contains(voter));
        voters.sort_by_key(|voter| Some(*voter) != preferred);
        let is_in_sync = |voter: &&MemberId| {
            Some(voter.node()) == leader
                || node.live(**voter, |it| !it.shard(shard).is_far_behind) == Some(true)
        };
        Leadership {
            leader,
            epoch,
            replicas: voters.iter().map(|voter| voter.node()).collect(),
            in_sync: voters.iter().filter(is_in_sync).map(|voter| voter.node()).collect(),
        }
    }
}
