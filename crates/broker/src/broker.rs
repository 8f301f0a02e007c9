//! The broker's handle: starting it and stopping it.

use std::path::Path;
use std::sync::Arc;

use futures_util::TryFutureExt;
use lowwater_cluster::replica::{DetachError, detach};
use lowwater_cluster::{Cluster, Limits, REPLICAS};
use lowwater_disk::layout;
use lowwater_state::Sender;
use lowwater_store::{Environment, FileShares, LocalLogs, Options, Proposer, Store, StoreError};

use crate::access::{Account, Accounts};
use crate::backup::Loans;
use crate::closing::{CloseOnDrop, open_when_free};
use crate::cluster::Member;
use crate::metrics::Requests;
use crate::office::Office;
use crate::produce::Arrivals;
use crate::retention::{Cleaner, Usage};
use crate::scrub::Findings;
use crate::tables::Tables;
use crate::tasks::Tasks;
use crate::topics::Topics;
use crate::{ArchiveMeters, Budget, Error, NodeOptions, OpenError, Settings, Timestamp};

/// A running broker. Clones share it, and dropping the last one closes it. No method blocks its
/// caller's thread on the disk.
///
/// A handle acts as a user. The one from [`Broker::open`] is unrestricted, and [`Broker::sign_in`]
/// gives others. In a cluster, a handle from [`Broker::coordinator`] does all but produce and read.
#[derive(Clone)]
pub struct Broker {
    pub(crate) inner: Arc<Inner>,
    /// Whom it acts as. With `None` it is unrestricted.
    pub(crate) account: Option<Arc<Account>>,
    pub(crate) office: Arc<Office>,
    /// `None` in the handles of the broker's own tasks.
    pub(crate) close_on_drop: Option<Arc<CloseOnDrop>>,
}

pub(crate) struct Inner {
    pub(crate) store: Arc<Store>,
    /// `None` on a lone broker.
    pub(crate) member: Option<Member>,
    /// That of the handle that opened it.
    pub(crate) first_office: Arc<Office>,
    pub(crate) appends: Proposer,
    pub(crate) accounts: Accounts,
    pub(crate) settings: Settings,
    pub(crate) topics: Topics,
    pub(crate) arrivals: Arrivals,
    pub(crate) tasks: Tasks,
    pub(crate) cleaner: Cleaner,
    pub(crate) tables: Tables,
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
        settings.check_topic_defaults(1)?;
        let open = || {
            Store::open(
                environment.clone(),
                data_dir,
                settings.store_options(),
                Arc::new(LocalLogs),
            )
            .err_into()
        };
        let store = open_when_free(open).await?;
        Proposer::local(&store, Sender::COORDINATOR)
            .begin_epoch()
            .await
            .map_err(lowwater_store::OpenError::from)?;
        let broker = Self::assemble(store, None, data_dir, settings);
        if let Err(error) = broker.open_office().await {
            // The first error is the one to report.
            _ = broker.close().await;
            return Err(error);
        }
        broker.start_background_tasks();
        Ok(broker.given_out())
    }

    /// Opens a data directory as one node of a cluster. It returns without waiting for the others:
    /// see [`Self::is_ready`] and [`Self::failed`].
    pub async fn open_node(
        environment: Environment,
        data_dir: &Path,
        settings: Settings,
        node: NodeOptions,
    ) -> Result<Self, OpenError> {
        settings.check_topic_defaults(REPLICAS)?;
        let limits = Limits { journal_cap_bytes: settings.journal_cap_bytes };
        let options = Options { archive_cap_bytes: None, ..settings.store_options() };
        let request = settings.request();
        let cluster = Cluster::open(environment, data_dir, options, limits, request, node).await?;
        let (store, member) = (cluster.store().clone(), Some(Member::new(cluster)));
        let broker = Self::assemble(store, member, data_dir, settings);
        broker.take_part().await;
        broker.start_background_tasks();
        Ok(broker.given_out())
    }

    /// Makes a stopped node's directory one that [`Self::open`] takes. For a cluster that is lost.
    pub async fn detach(environment: Environment, data_dir: &Path) -> Result<(), DetachError> {
        detach(environment, data_dir, Settings::default().store_options()).await
    }

    fn assemble(
        store: Arc<Store>,
        member: Option<Member>,
        data_dir: &Path,
        settings: Settings,
    ) -> Self {
        let office = Office::new(
            member.is_none().then(|| Proposer::local(&store, Sender::COORDINATOR)),
            None,
        );
        let appends = member
            .as_ref()
            .map_or_else(|| Proposer::local(&store, Sender::LONE_NODE), |it| it.cluster.appends());
        let accounts = Accounts::new(settings.admin_secret.as_ref());
        accounts.follow(store.shards().users(), None);
        let inner = Inner {
            appends,
            accounts,
            arrivals: Arrivals::new(member.is_some()),
            store,
            member,
            first_office: office.clone(),
            budget: Budget::new(settings.memory_shares().in_transit_bytes),
            findings: Findings::default(),
            usage: Usage::default(),
            requests: Requests::default(),
            loans: Loans::default(),
            archive_meters: ArchiveMeters::default(),
            settings,
            topics: Topics::default(),
            tasks: Tasks::default(),
            cleaner: Cleaner::default(),
            tables: Tables::new(data_dir.join(layout::TABLES)),
        };
        let broker = Self { inner: Arc::new(inner), account: None, office, close_on_drop: None };
        broker.follow_sign_in();
        broker.log_kept_settings();
        if broker.is_retention_paused() {
            tracing::warn!(
                "retention is paused, so no data is removed or compacted; \
                 resume it with `lowwater retention --resume`"
            );
        }
        broker
    }

    pub(crate) fn store(&self) -> &Store {
        &self.inner.store
    }

    /// The time by which ages count. A step of the clock shows only once it has stood for an hour.
    pub fn now(&self) -> Timestamp {
        self.store().now().at
    }

    /// The settings that it was started with.
    pub fn settings(&self) -> &Settings {
        &self.inner.settings
    }

    /// How many more files the process can open and leave the broker enough, as for connections.
    pub fn spare_files(&self) -> usize {
        FileShares::of(&*self.store().environment().disk).spare
    }

    /// The memory that all requests and replies share.
    pub fn budget(&self) -> &Budget {
        &self.inner.budget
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
            self.inner.first_office.stop.raise();
            self.coordinating().inspect(|it| it.office().stop.raise());
        }
    }

    /// Whether a shutdown has begun, or the tenure in which this handle coordinates has ended.
    pub fn is_stopping(&self) -> bool {
        self.office().stop.is_raised()
    }

    /// Whether it takes new work. In a cluster, every shard must have a leader.
    pub fn is_ready(&self) -> bool {
        self.is_running() && self.cluster().is_none_or(Cluster::is_ready)
    }

    /// As [`Self::is_ready`], but what it says of a cluster is a moment old. For every request.
    pub fn seems_ready(&self) -> bool {
        self.is_running() && self.cluster().is_none_or(Cluster::was_ready)
    }

    pub(crate) fn is_running(&self) -> bool {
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
        self.inner.loans.end_all();
        let Some(cluster) = self.cluster() else {
            self.await_background_tasks().await;
            return Ok(self.store().close().await?);
        };
        // So that no task waits for a leader.
        self.coordinating().inspect(Broker::resign);
        self.await_background_tasks().await;
        Ok(cluster.close().await?)
    }

    /// Resolves if the broker stops itself: a sync failed, or its cluster cannot trust its disk.
    pub async fn failed(&self) -> Error {
        match self.store().ended().await {
            StoreError::Closed => std::future::pending().await,
            failure => failure.into(),
        }
    }
}
