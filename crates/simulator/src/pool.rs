//! A small pool of threads, in which work that blocks takes time and overtakes other work.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use lowwater_store::Scheduler;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::yield_now;
use tokio::time::sleep;

pub(crate) struct Pool {
    threads: Arc<Semaphore>,
    rng: Mutex<Rng>,
    /// Any work may take up to this many more milliseconds, as on a slow disk.
    pub(crate) slowness_ms: AtomicU64,
}

impl Pool {
    pub(crate) fn new(mut rng: Rng) -> Arc<Self> {
        let threads = Arc::new(Semaphore::new(rng.usize(1..=4)));
        Arc::new(Self { threads, rng: Mutex::new(rng), slowness_ms: 0.into() })
    }
}

impl Scheduler for Pool {
    fn schedule(&self, work: Box<dyn FnOnce() + Send>) {
        let (threads, mut rng) = (self.threads.clone(), self.rng.lock());
        let usual_ms = match rng.u8(..100) {
            0 => rng.u64(..20),
            1..25 => rng.u64(1..3),
            _ => 0,
        };
        let (ms, turns) = (usual_ms + rng.u64(..=self.slowness_ms.load(Relaxed)), rng.u8(..3));
        tokio::spawn(async move {
            let _thread = threads.acquire().await;
            if ms > 0 {
                sleep(Duration::from_millis(ms)).await;
            }
            for _ in 0..turns {
                yield_now().await;
            }
            work();
        });
    }
}
