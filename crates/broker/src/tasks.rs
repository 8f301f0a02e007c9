//! The tasks that run in the background, and that a shutdown waits for.

use parking_lot::Mutex;
use tokio::task::JoinHandle;

#[derive(Default)]
pub(crate) struct Tasks(Mutex<Vec<JoinHandle<()>>>);

impl Tasks {
    /// `task` must return once the broker is told to stop.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.0.lock();
        tasks.retain(|task| !task.is_finished());
        tasks.push(tokio::spawn(task));
    }

    /// Returns once all have ended.
    pub(crate) async fn join(&self) {
        let tasks = std::mem::take(&mut *self.0.lock());
        for task in tasks {
            _ = task.await;
        }
    }
}
