//! A node's tasks, which end when it is closed.

use std::sync::Arc;

use lowwater_store::Store;
use parking_lot::Mutex;
use tokio::task::JoinSet;

pub(crate) struct Tasks {
    store: Arc<Store>,
    /// `None` once the node is closed.
    running: Mutex<Option<JoinSet<()>>>,
}

impl Tasks {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self { store, running: Mutex::new(Some(JoinSet::new())) }
    }

    /// Runs a task until it ends or the node is closed. If it panics, the store stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(tasks) = &mut *self.running.lock() {
            while tasks.try_join_next().is_some() {}
            tasks.spawn(self.store.supervise(task));
        }
    }

    pub(crate) async fn end_all(&self) {
        let tasks = self.running.lock().take();
        if let Some(mut tasks) = tasks {
            tasks.shutdown().await;
        }
    }
}
