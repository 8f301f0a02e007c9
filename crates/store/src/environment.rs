//! All that the store takes from the world outside, so that a test can stand in for each part.

use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::SystemTime;

use lowwater_disk::{Disk, RealDisk};
use lowwater_record::Timestamp;
use lowwater_state::Timeline;
use tokio::sync::{Notify, oneshot};

/// The time of day.
pub trait Clock: Send + Sync {
    /// The time now. It may jump, either way.
    fn now(&self) -> Timestamp;
}

/// A clock that stands still.
impl Clock for Timestamp {
    fn now(&self) -> Timestamp {
        *self
    }
}

struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        Timestamp(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }
}

/// Where work that blocks is done.
#[derive(Clone)]
pub enum Threads {
    /// On threads of its own, so that the async threads never wait for the disk.
    Dedicated,
    /// On the calling task, at once.
    Inline,
    /// Whenever a simulator chooses.
    Scheduled(Arc<dyn Scheduler>),
}

/// Stands in for a pool of threads.
pub trait Scheduler: Send + Sync {
    /// Runs the work later, unless the runtime shuts down first.
    fn schedule(&self, work: Box<dyn FnOnce() + Send>);
}

/// Tells a task that the job which it runs in steps can go on.
#[derive(Default)]
struct Nudge(Notify);

impl Wake for Nudge {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

/// Runs in its caller's task, which costs less than one of its own, and gets one only if dropped.
struct FinishOnDrop<F: Future<Output: Send> + Send + 'static>(Option<Pin<Box<F>>>);

impl<F: Future<Output: Send> + Send + 'static> FinishOnDrop<F> {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<F::Output> {
        // Taken out while it runs, so that steps that panic are not resumed.
        let Some(mut steps) = self.0.take() else { return Poll::Pending };
        let poll = steps.as_mut().poll(context);
        self.0 = poll.is_pending().then_some(steps);
        poll
    }
}

impl<F: Future<Output: Send> + Send + 'static> Drop for FinishOnDrop<F> {
    fn drop(&mut self) {
        if let (Some(steps), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(steps);
        }
    }
}

/// The disk, the clock, the source of random ids, and the threads.
#[derive(Clone)]
pub struct Environment {
    pub disk: Arc<dyn Disk>,
    pub clock: Arc<dyn Clock>,
    /// Must differ from one start to the next, since ids are drawn from it.
    pub seed: u64,
    pub threads: Threads,
}

impl Environment {
    /// The machine that this process runs on.
    pub fn real() -> Self {
        Self {
            disk: Arc::new(RealDisk),
            clock: Arc::new(SystemClock),
            seed: RandomState::new().hash_one(SystemTime::now()),
            threads: Threads::Dedicated,
        }
    }

    /// A new timeline, which follows `parent` if there is one.
    pub fn draw_timeline(&self, parent: Option<Timeline>) -> Timeline {
        Timeline::draw(self.seed, self.clock.now(), parent)
    }

    /// Runs work that may block. It runs to its end even if the caller stops waiting.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        match &self.threads {
            Threads::Dedicated => Self::join(tokio::task::spawn_blocking(work)).await,
            Threads::Inline => {
                // Other tasks get a turn here, as they would while a thread did the work.
                tokio::task::yield_now().await;
                work()
            }
            Threads::Scheduled(scheduler) => {
                let (reply, done) = oneshot::channel();
                scheduler.schedule(Box::new(|| _ = reply.send(work())));
                match done.await {
                    Ok(value) => value,
                    Err(_) => std::future::pending().await,
                }
            }
        }
    }

    /// Runs a job that both blocks and waits, as a read does that may need another node. It has a
    /// thread only between its waits: nodes that kept theirs could each wait for the other's.
    pub async fn stepwise<T: Send + 'static>(
        &self,
        job: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let (mut job, nudge) = (Box::pin(job), Arc::<Nudge>::default());
        loop {
            let step;
            let waker = Waker::from(nudge.clone());
            let poll = move || (job.as_mut().poll(&mut Context::from_waker(&waker)), job);
            (step, job) = self.blocking(poll).await;
            match step {
                Poll::Ready(value) => return value,
                Poll::Pending => nudge.0.notified().await,
            }
        }
    }

    /// Runs several steps to their end, even if the caller stops waiting between two of them.
    pub async fn uninterrupted<T: Send + 'static>(
        steps: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let mut steps = FinishOnDrop(Some(Box::pin(steps)));
        poll_fn(|context| steps.poll(context)).await
    }

    async fn join<T>(task: tokio::task::JoinHandle<T>) -> T {
        match task.await.map_err(tokio::task::JoinError::try_into_panic) {
            Ok(value) => value,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and is about to drop the caller too.
            Err(Err(_)) => std::future::pending().await,
        }
    }
}
