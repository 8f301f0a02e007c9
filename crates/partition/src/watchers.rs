//! Those who wait for the next change to something.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// A list of waiters, each woken once.
#[derive(Default)]
pub struct Watchers(Mutex<Vec<Weak<Notify>>>);

impl Watchers {
    /// Has `watcher` notified at the next change. Watch first and look second, to miss none.
    pub fn add(&self, watcher: &Arc<Notify>) {
        let mut watchers = self.0.lock();
        if watchers.len() == watchers.capacity() {
            // Neither long polls that timed out nor streams that other partitions keep waking
            // may pile up on a quiet one. The spare room keeps this sweep rare.
            watchers.retain(|watcher| watcher.strong_count() > 0);
            watchers.sort_unstable_by_key(Weak::as_ptr);
            watchers.dedup_by_key(|watcher| watcher.as_ptr());
            let live = watchers.len();
            watchers.reserve(live);
        }
        watchers.push(Arc::downgrade(watcher));
    }

    /// Notifies all who watch.
    pub fn wake(&self) {
        let watchers = std::mem::take(&mut *self.0.lock());
        watchers.iter().filter_map(Weak::upgrade).for_each(|watcher| watcher.notify_one());
    }
}
