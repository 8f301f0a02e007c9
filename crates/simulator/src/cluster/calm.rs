//! What must be true once the faults have stopped.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use lowwater_broker::{Error, Scope};
use lowwater_cluster::{CLUSTER_VERSION, Status};
use lowwater_disk::{layout, remove_tree};

use super::lobby::Door;
use super::world::World;
use crate::verdict::{Verdict, ensure};
use crate::{Broken, DATA, Node};

/// For the cluster to be whole again, copies and changes included.
pub(super) const WHOLE_WITHIN: Duration = Duration::from_secs(60);
/// For a request to be answered then.
pub(super) const ANSWER_WITHIN: Duration = Duration::from_secs(5);

fn status(door: &Door) -> Status {
    door.look(|node| node.nodes().status().ok().flatten()).expect("a node tells its status")
}

/// What keeps the cluster from being whole, as one node sees it.
fn complaint_of(door: &Door, world: &World) -> Option<String> {
    let (status, id) = (status(door), door.id);
    let least_known = world.machines.values().map(|it| it.known_version).min()?;
    let members = Vec::from_iter(status.nodes.iter().map(|it| it.id));
    if !door.look(|node| node.is_ready()) {
        let leaderless = status.shards.iter().filter(|it| it.leader.is_none()).map(|it| it.id);
        Some(format!(
            "node {id} is not ready; shards {:?} lack a leader",
            Vec::from_iter(leaderless)
        ))
    } else if members != world.ids() {
        Some(format!("node {id} has the members {members:?}, not {:?}", world.ids()))
    } else if let Some(it) =
        status.nodes.iter().find(|it| !it.is_ready || it.is_disk_full || it.damaged_partitions > 0)
    {
        Some(format!("node {id} sees {it:?}"))
    } else if let Some(shard) = status.shards.iter().find(|it| it.is_moving) {
        Some(format!("node {id} sees a shard that still moves: {shard:?}"))
    } else if status.version != least_known {
        Some(format!("node {id} is at version {}, not {least_known}", status.version))
    } else {
        None
    }
}

/// The records that are the same on every node. Compaction is each node's own work.
async fn contents(node: &Node) -> Verdict<BTreeMap<(String, u32, u64), String>> {
    node.catch_up(Scope::Everything).await?;
    let mut found = BTreeMap::new();
    for topic in node.topics().list() {
        for index in 0..topic.partition_count() {
            let records = node.records(topic.name(), index).await?.into_iter();
            let name = topic.name().to_string();
            found
                .extend(records.map(|(offset, (value, _))| ((name.clone(), index, offset), value)));
        }
    }
    Ok(found)
}

impl World {
    pub(super) fn await_whole(&mut self) -> Result<(), Broken> {
        self.await_that(WHOLE_WITHIN, |world| {
            let doors = world.site.lobby.doors();
            let is_away = |id: &_| !doors.iter().any(|door| door.id == *id);
            if let Some(id) = world.ids().into_iter().find(is_away) {
                Some(format!("node {id} does not start"))
            } else if let Some(machine) = world.machines.values().find(|it| it.is_leaving) {
                Some(format!("node {} has not left", machine.id))
            } else if let Some(complaint) = doors.iter().find_map(|it| complaint_of(it, world)) {
                Some(complaint)
            } else {
                let is_vacant = doors.iter().all(|door| door.look(Node::as_coordinator).is_none());
                is_vacant.then(|| "no node coordinates".into())
            }
        })
    }

    /// Reads every record at every node, which also makes each find its damaged segments.
    pub(super) fn check_replicas(&mut self) -> Result<(), Broken> {
        let doors = self.site.lobby.doors();
        let read_all = async {
            let reads = doors.iter().map(|door| door.call(async |node| contents(node).await));
            let mut seen = BTreeMap::new();
            for (door, found) in doors.iter().zip(futures_util::future::try_join_all(reads).await?)
            {
                for (place, value) in found {
                    let first = seen.entry(place.clone()).or_insert_with(|| value.clone());
                    ensure!(*first == value, "node {} has another record at {place:?}", door.id);
                }
            }
            Ok(())
        };
        self.run("reading every record", 4 * ANSWER_WITHIN, async { Ok(read_all.await?) })
    }

    /// No node uses a version that another does not know.
    pub(super) fn check_version(&self) -> Result<(), Broken> {
        let mut staying = self.machines.values().filter(|it| !it.is_leaving);
        let Some(behind) = staying.find(|it| it.known_version == CLUSTER_VERSION) else {
            return Ok(());
        };
        for door in self.site.lobby.doors() {
            let answer = door.look(|node| node.nodes().require_version(CLUSTER_VERSION + 1));
            if !matches!(answer, Err(Error::ChangeRefused(_))) {
                let (id, behind) = (door.id, behind.id);
                return Err(Broken(format!("node {id} uses a version that node {behind} lacks")));
            }
        }
        Ok(())
    }

    /// As an operator does once a node has healed.
    pub(super) fn forget_harm(&mut self) {
        for machine in self.machines.values_mut() {
            machine.is_harmed = false;
            _ = remove_tree(&machine.disk, &Path::new(DATA).join(layout::QUARANTINE));
        }
    }
}
