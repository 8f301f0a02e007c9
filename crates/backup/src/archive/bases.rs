//! The archive's bases: the one that its journal starts from, later ones, and pruning.

use std::sync::Arc;
use std::time::Duration;

use lowwater_broker::Broker;
use lowwater_retention::units::format_bytes;
use lowwater_store::Base;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tracing::info;

use super::ArchiveOptions;
use super::health::{Health, Task};
use crate::names::BaseName;
use crate::{Error, Vault, prune, upload};

const LOOK_EVERY: Duration = Duration::from_secs(60);

pub struct Bases {
    broker: Broker,
    vault: Vault,
    options: ArchiveOptions,
    health: Arc<Health>,
    /// Not yet stored, and the journal that is being shipped is of no use without it.
    anchor: Option<Arc<Base>>,
    newest: Option<BaseName>,
    /// At most one upload or prune. An upload gives the base's name.
    chore: JoinSet<Result<Option<BaseName>, Error>>,
    retry_at: Option<Instant>,
    pruned_at: Option<Instant>,
    seen_at: Instant,
}

fn name_of(base: &Base) -> BaseName {
    BaseName { lsn: base.manifest().lsn, taken_at: base.manifest().taken_at }
}

async fn store(vault: &Vault, base: &Base) -> Result<Option<BaseName>, Error> {
    let uploaded = upload(vault, base, &|_| ()).await?;
    let [size, sent] = [uploaded.bytes, uploaded.sent_bytes].map(format_bytes);
    info!(lsn = base.manifest().lsn, "archived a base of {size}, of which {sent} was new");
    Ok(Some(name_of(base)))
}

impl Bases {
    pub fn new(broker: Broker, vault: Vault, options: ArchiveOptions, health: Arc<Health>) -> Self {
        let (anchor, newest, chore, retry_at, pruned_at) = Default::default();
        Self {
            broker,
            vault,
            options,
            health,
            anchor,
            newest,
            chore,
            retry_at,
            pruned_at,
            seen_at: Instant::now(),
        }
    }

    /// Takes in the newest base that a listing shows, and gives the one that the journal must follow.
    pub fn latest(&mut self, listed: Option<BaseName>) -> Option<BaseName> {
        self.newest = listed;
        listed.max(self.anchor.as_deref().map(name_of))
    }

    /// Fails if the store has lost the base that the journal follows. Unless `is_urgent`, it seldom looks.
    pub async fn check_present(&mut self, is_urgent: bool) -> Result<(), Error> {
        let is_due = is_urgent || self.seen_at.elapsed() >= LOOK_EVERY;
        let Some(newest) = self.newest.filter(|_| is_due && self.anchor.is_none()) else {
            return Ok(());
        };
        let listed = self.vault.list::<BaseName>(self.broker.backups().timeline(), None).await?;
        self.seen_at = Instant::now();
        if listed.iter().all(|it| it.name < newest) {
            let location = self.vault.location();
            let fault = format!(
                "{location:?} has lost its newest base; check that it is mounted, and what removes files there"
            );
            return Err(Error::Source(fault));
        }
        Ok(())
    }

    pub fn start_from(&mut self, base: Base) {
        self.anchor = Some(Arc::new(base));
        self.retry_at = None;
    }

    fn take_in(&mut self, outcome: Result<Option<BaseName>, Error>) {
        let retry_in = self.health.note(Task::Bases, &outcome);
        self.retry_at = retry_in.map(|wait| Instant::now() + wait);
        match outcome {
            Ok(None) => self.pruned_at = Some(Instant::now()),
            Ok(Some(stored)) => {
                self.anchor.take_if(|anchor| name_of(anchor) <= stored);
                (self.newest, self.pruned_at) = (self.newest.max(Some(stored)), None);
            }
            Err(_) => {}
        }
    }

    /// Starts the chore that is due, unless one is under way. The journal has reached `lsn`.
    pub fn tend(&mut self, lsn: u64) {
        if let Some(ended) = self.chore.try_join_next() {
            self.take_in(ended.unwrap_or_else(|error| Err(Error::Source(error.to_string()))));
        }
        if !self.chore.is_empty() || self.retry_at.is_some_and(|at| Instant::now() < at) {
            return;
        }
        let (broker, vault, every) =
            (self.broker.clone(), self.vault.clone(), self.options.base_interval);
        let now = broker.now();
        let is_stale = |base: BaseName| base.lsn < lsn && base.taken_at + every <= now;
        // A prune that failed gives way to a base, which may be what it lacks.
        let is_prune_due = self.pruned_at.is_none_or(|at| at.elapsed() >= every);
        let wants_base = self.newest.is_some_and(is_stale) && !broker.is_stopping();
        let prunes_first = self.pruned_at.is_none() && self.retry_at.is_none();
        let window = self.options.window.filter(|_| is_prune_due && (prunes_first || !wants_base));
        if let Some(anchor) = self.anchor.clone() {
            self.chore.spawn(async move { store(&vault, &anchor).await });
        } else if let Some(window) = window {
            self.chore.spawn(async move {
                let pruned = prune(&vault, Some(broker.backups().timeline()), now - window).await?;
                if pruned.objects > 0 {
                    info!(pruned.bases, "pruned {} from the archive", format_bytes(pruned.bytes));
                }
                Ok(None)
            });
        } else if wants_base {
            self.chore
                .spawn(async move { store(&vault, &broker.backups().pin_base().await?).await });
        }
    }

    /// Sees that the anchor is stored. Any other chore is left for the next start.
    pub async fn finish(mut self) -> Result<(), Error> {
        self.check_present(true).await?;
        if self.anchor.is_some()
            && let Some(Ok(outcome)) = self.chore.join_next().await
        {
            self.take_in(outcome);
        }
        self.chore.shutdown().await;
        match &self.anchor {
            Some(anchor) => store(&self.vault, anchor).await.map(drop),
            None => Ok(()),
        }
    }
}
