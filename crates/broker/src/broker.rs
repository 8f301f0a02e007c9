//! The broker's handle: starting it and stopping it.

use std::path::Path;
use std::sync::Arc;

use dashmap::DashMap;
use lowwater_retention::TopicConfig;
use lowwater_store::{Environment, Options, Store, StoreError};

use crate::access::{Account, Accounts};
use crate::backup::Loans;
use crate::groups::Workers;
use crate::membership::Memberships;
use crate::metrics::Requests;
use crate::retention::{Cleaner, Usage};
use crate::scrub::Findings;
use crate::tables::Tables;
use crate::topics::Topics;
use crate::transactions::{Claims, Gates, Transactors};
use crate::wait::StopSignal;
use crate::{ArchiveMeters, Budget, Error, OpenError, Settings};

/// A running broker. Clones share it. No method blocks its caller's thread on the disk.
///
/// A handle acts as a user. The one from [`Broker::open`] is unrestricted, and [`Broker::sign_in`]
/// gives others.
#[derive(Clone)]
pub struct Broker(pub(crate) Arc<Inner>, pub(crate) Option<Arc<Account>>);

pub(crate) struct Inner {
    pub(crate) store: Store,
    pub(crate) accounts: Accounts,
    pub(crate) settings: Settings,
    /// The settings of a topic that overrides none.
    pub(crate) topic_defaults: Arc<TopicConfig>,
    pub(crate) topics: Topics,
    /// By group.
    pub(crate) workers: DashMap<Arc<str>, Arc<Workers>>,
    pub(crate) memberships: Memberships,
    pub(crate) cleaner: Cleaner,
    pub(crate) gates: Gates,
    pub(crate) tables: Tables,
    pub(crate) claims: Arc<Claims>,
    pub(crate) transactors: Transactors,
    pub(crate) stop: StopSignal,
    pub(crate) findings: Findings,
    pub(crate) usage: Usage,
    pub(crate) requests: Requests,
    pub(crate) loans: Loans,
    pub(crate) archive_meters: ArchiveMeters,
    budget: Budget,
}

impl Broker {
    /// Opens a data directory, making it if need be, and recovers what it holds.
    pub async fn open(data_dir: &Path, settings: Settings) -> Result<Self, OpenError> {
        Self::open_in(Environment::real(), data_dir, settings).await
    }

    /// As [`Self::open`], on another disk or clock.
    pub async fn open_in(
        environment: Environment,
        data_dir: &Path,
        settings: Settings,
    ) -> Result<Self, OpenError> {
        let topic_defaults = TopicConfig::default().with(&settings.topic_defaults);
        let topic_defaults = Arc::new(topic_defaults.map_err(OpenError::Defaults)?);
        let shares = settings.memory_shares();
        let options = Options {
            checkpoint_bytes: settings.checkpoint_bytes,
            checkpoint_interval: settings.checkpoint_interval,
            memory_bytes: shares.unwritten_bytes as u64,
            archive_cap_bytes: settings.archive_cap_bytes,
        };
        let store = Store::open(environment, data_dir, options).await?;
        let (topics, workers, cleaner, gates, claims, transactors, stop) = Default::default();
        let accounts = Accounts::new(settings.admin_secret.as_ref(), store.shards().users());
        let inner = Inner {
            accounts,
            store,
            budget: Budget::new(shares.in_transit_bytes),
            findings: Findings::default(),
            usage: Usage::default(),
            requests: Requests::default(),
            loans: Loans::default(),
            archive_meters: ArchiveMeters::default(),
            settings,
            topic_defaults,
            topics,
            workers,
            memberships: Memberships::default(),
            cleaner,
            gates,
            tables: Tables::new(data_dir.join("tables")),
            claims,
            transactors,
            stop,
        };
        let broker = Self(Arc::new(inner), None);
        if let Err(error) = broker.resume().await {
            // The first error is the one to report.
            _ = broker.close().await;
            return Err(error);
        }
        if broker.is_retention_paused() {
            tracing::warn!(
                "retention is paused, so no data is removed or compacted; \
                 resume it with `lowwater retention --resume`"
            );
        }
        broker.restore_groups().await;
        broker.start_background_tasks();
        Ok(broker)
    }

    async fn resume(&self) -> Result<(), OpenError> {
        self.finish_interrupted_work().await?;
        self.settle_all_topics().await
    }

    pub(crate) fn store(&self) -> &Store {
        &self.0.store
    }

    /// The settings that it was started with.
    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    /// The memory that all requests and replies share.
    pub fn budget(&self) -> &Budget {
        &self.0.budget
    }

    /// Keeps a file from now on that is given up when something else fills the disk, so that a
    /// trim or a delete can still be carried out.
    pub async fn keep_ballast(&self) {
        if self.authorize_admin().is_ok() {
            self.store().keep_ballast().await;
        }
    }

    /// Makes every long poll return, now and from now on. The first step of a shutdown.
    /// Only the admin's handle, or an unrestricted one, has this effect.
    pub fn stop_waiting(&self) {
        if self.authorize_admin().is_ok() {
            self.0.stop.raise();
        }
    }

    /// Whether a shutdown has begun.
    pub fn is_stopping(&self) -> bool {
        self.0.stop.is_raised()
    }

    /// Whether it takes new work.
    pub fn is_ready(&self) -> bool {
        !self.is_stopping() && self.store().check_running().is_ok()
    }

    /// Takes a checkpoint, so that a start has nothing to replay up to here.
    pub async fn checkpoint(&self) -> Result<(), Error> {
        self.authorize_admin()?;
        Ok(self.store().checkpoint().await?)
    }

    /// Takes a last checkpoint and gives up the data directory.
    pub async fn close(&self) -> Result<(), Error> {
        self.authorize_admin()?;
        self.stop_waiting();
        self.0.loans.end_all();
        self.0.cleaner.finish().await;
        Ok(self.store().close().await?)
    }

    /// Resolves if the broker stops itself because a sync failed.
    pub async fn failed(&self) -> Error {
        match self.store().ended().await {
            StoreError::Closed => std::future::pending().await,
            failure => failure.into(),
        }
    }
}
