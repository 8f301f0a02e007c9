//! Keeps the runtime alive while one of its threads is stuck on the disk.
//!
//! A tokio thread that finds a single task does not wake another. So while that task blocks, no one
//! may be polling sockets and timers. The watchdog then wakes a second thread, which takes that over.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread::{self, Thread};
use std::time::Duration;

use tokio::runtime::Handle;

const LOOK_EVERY: Duration = Duration::from_millis(5);

pub(crate) struct Watchdog {
    /// Rises as work begins and as it ends, so it is odd in between.
    steps: Arc<AtomicU64>,
    thread: Thread,
}

impl Watchdog {
    /// `None` if the current runtime has no second thread to wake.
    pub(crate) fn start() -> Option<Self> {
        let runtime = Some(Handle::current()).filter(|it| it.metrics().num_workers() > 1)?;
        let steps = Arc::default();
        let watched = Arc::downgrade(&steps);
        let builder = thread::Builder::new().name("watchdog".into());
        let thread = builder.spawn(move || watch(&watched, &runtime)).ok()?.thread().clone();
        Some(Self { steps, thread })
    }

    /// Runs work that is expected to block only briefly.
    pub(crate) fn over(&self, work: impl FnOnce()) {
        self.steps.fetch_add(1, Relaxed);
        // This makes no system call unless the watchdog has come to rest.
        self.thread.unpark();
        work();
        self.steps.fetch_add(1, Relaxed);
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.steps = Arc::default();
        self.thread.unpark();
    }
}

fn watch(steps: &Weak<AtomicU64>, runtime: &Handle) {
    let mut before = 0;
    while let Some(now) = steps.upgrade().map(|steps| steps.load(Relaxed)) {
        if std::mem::replace(&mut before, now) != now {
            thread::sleep(LOOK_EVERY);
            continue;
        }
        if now % 2 == 1 {
            runtime.spawn(async {});
        }
        thread::park();
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn timers_go_on_while_a_task_is_stuck() {
        let (release, released) = std::sync::mpsc::channel();
        let stuck = tokio::spawn(async move {
            let watchdog = Watchdog::start().unwrap();
            sleep(Duration::from_millis(20)).await;
            watchdog.over(|| released.recv_timeout(Duration::from_secs(60)).unwrap());
        });
        sleep(Duration::from_millis(100)).await;
        release.send(()).unwrap();
        stuck.await.unwrap();
    }
}
