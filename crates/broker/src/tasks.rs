//! The tasks that run in the background, and that a shutdown waits for.

use parking_lot::Mutex;
use tokio::task::JoinHandle;

use crate::Broker;

#[derive(Default)]
pub(crate) struct Tasks(Mutex<Vec<JoinHandle<()>>>);

impl Broker {
    /// `task` must return once its office is told to stop.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.inner.tasks.0.lock();
        tasks.retain(|task| !task.is_finished());
        tasks.push(tokio::spawn(task));
    }

    pub(crate) fn start_background_tasks(&self) {
        self.spawn(self.clone().keep_enforcing());
        self.spawn(self.clone().keep_compacting());
        self.spawn(self.clone().keep_following_tables());
        self.spawn(self.clone().keep_scrubbing());
    }

    /// Returns once the tasks, which have been told to stop, touch no more files.
    pub(crate) async fn await_background_tasks(&self) {
        let tasks = std::mem::take(&mut *self.inner.tasks.0.lock());
        for task in tasks {
            _ = task.await;
        }
        self.inner.cleaner.await_compaction().await;
    }
}
