//! Keeping a vault up with a broker in this process: a base, and the journal on top of it.
//!
//! - The journal is let go only once the store has it.
//! - After any failure the store is listed again, so shipping resumes from what is really there.
//! - Bases go up beside the journal, and never delay it.

mod bases;
mod health;
mod shipper;

use std::sync::Arc;
use std::time::Duration;

use lowwater_broker::Broker;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::{Error, Vault};
use health::{Health, Task};
use shipper::Shipper;

/// How long a start waits for the store before the broker serves without it.
const START_PATIENCE: Duration = Duration::from_secs(3);

/// How an archive is kept.
#[derive(Clone, Copy, Debug)]
pub struct ArchiveOptions {
    /// How far behind it may be while the store keeps up.
    pub interval: Duration,
    /// How much journal may wait. Open the broker with this as its `archive_cap_bytes`.
    pub cap_bytes: u64,
    pub base_interval: Duration,
    /// How far back it must reach. With `None`, nothing is pruned.
    pub window: Option<Duration>,
}

impl Default for ArchiveOptions {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(1),
            cap_bytes: 4 << 30,
            base_interval: Duration::from_secs(6 * 60 * 60),
            window: None,
        }
    }
}

/// An archive that is being kept, in the background.
pub struct Archive {
    stop: oneshot::Sender<()>,
    task: JoinHandle<Result<(), Error>>,
}

impl Archive {
    /// Fails only if the vault has another history of this broker. If the store answers soon,
    /// every moment after the return will be in the archive.
    pub async fn start(
        broker: &Broker,
        vault: Vault,
        options: ArchiveOptions,
    ) -> Result<Self, Error> {
        let health = Arc::new(Health::new(broker.clone()));
        let mut shipper = Shipper::new(broker.clone(), vault, options, health.clone());
        match timeout(START_PATIENCE, shipper.attach()).await {
            Ok(Err(error @ Error::Diverged(_))) => return Err(error),
            Ok(attached) => _ = health.note(Task::Journal, &attached),
            Err(_) => tracing::warn!("the archive is slow to answer; the journal is kept for it"),
        }
        let (stop, stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            // The meters must move while a request hangs.
            let measure = async {
                loop {
                    health.measure();
                    sleep(options.interval.min(Duration::from_secs(1))).await;
                }
            };
            tokio::select! {
                done = run(shipper, options.interval, &health, stopped) => done,
                never = measure => never,
            }
        });
        Ok(Self { stop, task })
    }

    /// Ships all that is left. Call it once the broker is closed.
    pub async fn finish(self) -> Result<(), Error> {
        drop(self.stop);
        self.task.await.unwrap_or_else(|error| Err(Error::Source(error.to_string())))
    }
}

async fn run(
    mut shipper: Shipper,
    interval: Duration,
    health: &Health,
    mut stopped: oneshot::Receiver<()>,
) -> Result<(), Error> {
    loop {
        let began = Instant::now();
        let shipped = shipper.catch_up().await;
        let retry_in = health.note(Task::Journal, &shipped);
        if let Err(Error::Diverged(_)) = shipped {
            // Once this broker's LSNs had passed the store's, the two would seem to join.
            return shipped;
        }
        // An entry that just missed this round must be stored within the interval too.
        let allowance = (began.elapsed() * 2).clamp(interval / 10, interval / 2);
        let next = retry_in.map_or(began + (interval - allowance), |it| Instant::now() + it);
        tokio::select! {
            () = sleep_until(next) => {}
            _ = &mut stopped => return shipper.finish().await,
        }
    }
}
