//! The groups that are in the coordinator's memory, of every kind.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use dashmap::DashMap;
use parking_lot::Mutex;

use super::live::Live;
use super::workers::Workers;
use crate::turns::Turns;

/// Who reads for one group. What one kind has left may stay while the other reads.
#[derive(Default)]
struct Entry {
    /// While it has members, expects some, or has just lost its last.
    members: Option<Arc<Live>>,
    /// From its first poll until it is deleted.
    workers: Option<Arc<Workers>>,
}

#[derive(Default)]
pub(crate) struct Registry {
    groups: DashMap<Arc<str>, Entry>,
    pub(super) turns: Turns,
    /// The size of all groups' members.
    pub(super) bytes: Arc<AtomicUsize>,
    /// Locked from finding a group's room until it has taken its part.
    pub(super) growing: Mutex<()>,
}

impl Registry {
    pub(super) fn len(&self) -> usize {
        self.groups.len()
    }

    pub(super) fn members(&self, group: &str) -> Option<Arc<Live>> {
        self.groups.get(group)?.members.clone()
    }

    pub(super) fn workers(&self, group: &str) -> Option<Arc<Workers>> {
        self.groups.get(group)?.workers.clone()
    }

    fn names_where(&self, is_wanted: fn(&Entry) -> bool) -> Vec<Arc<str>> {
        let wanted = self.groups.iter().filter(|it| is_wanted(it));
        let mut names = Vec::from_iter(wanted.map(|it| it.key().clone()));
        // The map's own order differs from run to run, and a simulated run must not.
        names.sort();
        names
    }

    pub(super) fn with_members(&self) -> Vec<Arc<str>> {
        self.names_where(|it| it.members.is_some())
    }

    pub(super) fn with_workers(&self) -> Vec<Arc<str>> {
        self.names_where(|it| it.workers.is_some())
    }

    pub(super) fn add_members(&self, group: Arc<str>, live: Arc<Live>) {
        self.groups.entry(group).or_default().members = Some(live);
    }

    pub(super) fn workers_or_new(&self, group: &str) -> Arc<Workers> {
        self.workers(group).unwrap_or_else(|| {
            let mut entry = self.groups.entry(group.into()).or_default();
            entry.workers.get_or_insert_with(|| Arc::new(Workers::new(group))).clone()
        })
    }

    /// Takes something out of a group's entry, and drops the entry if that was all.
    fn take<T>(&self, group: &str, take: impl FnOnce(&mut Entry) -> Option<T>) -> Option<T> {
        let mut taken = None;
        self.groups.remove_if_mut(group, |_, entry| {
            taken = take(entry);
            entry.members.is_none() && entry.workers.is_none()
        });
        taken
    }

    pub(super) fn remove_members(&self, group: &str) -> Option<Arc<Live>> {
        self.take(group, |it| it.members.take())
    }

    /// Unless a request is using them.
    pub(super) fn remove_workers(&self, group: &str) {
        self.take(group, |it| it.workers.take_if(|workers| Arc::strong_count(workers) == 1));
    }

    /// Has waiting polls look again, since the group's positions have changed.
    pub(crate) fn wake_workers(&self, group: &str) {
        self.workers(group).inspect(|workers| workers.watchers.wake());
    }
}
