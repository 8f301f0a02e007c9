//! Starting a broker, alone or as a node, and taking over as the coordinator.

use std::path::Path;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use lowwater_cluster::replica::{DetachError, detach};
use lowwater_cluster::{Cluster, Limits, NodeOptions, REPLICAS};
use lowwater_state::{Sender, ShardId};
use lowwater_store::{
    Environment, LocalLogs, Options, Part, Proposer, ShardLog, Store, StoreError, Urgency,
};
use tokio::time::sleep;

use crate::closing::open_when_free;
use crate::errands::not_coordinating;
use crate::node::Node;
use crate::retention::{keep_compacting, keep_enforcing};
use crate::topology::{Alone, Topology};
use crate::{Broker, Error, OpenError, Settings};

const RETRY_AFTER: Duration = Duration::from_millis(250);

/// The log of a handle that does not coordinate. It refuses every command.
struct NotCoordinating;

impl ShardLog for NotCoordinating {
    fn sender(&self) -> Sender {
        Sender::LONE_NODE
    }

    fn propose(&self, _: Vec<Part>, _: Urgency) -> Result<(), StoreError> {
        self.check_open()
    }

    fn barrier(&self) -> BoxFuture<'static, Result<(), StoreError>> {
        std::future::ready(self.check_open()).boxed()
    }

    fn catch_up(&self, _: &[ShardId]) -> BoxFuture<'_, Result<(), StoreError>> {
        self.barrier()
    }

    fn may_lag(&self) -> bool {
        true
    }

    fn check_open(&self) -> Result<(), StoreError> {
        Err(not_coordinating())
    }
}

impl Broker {
    /// Opens a data directory, making it if need be, and recovers what it contains.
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
        let (options, logs) = (settings.store_options(), Arc::new(LocalLogs));
        let open = || Store::open(environment.clone(), data_dir, options, logs.clone()).err_into();
        let store = open_when_free(open).await?;
        let proposer = Proposer::local(&store, Sender::COORDINATOR);
        proposer.begin_epoch().await.map_err(lowwater_store::OpenError::from)?;
        let broker =
            Self::assemble(store.clone(), Arc::new(Alone(store)), proposer, data_dir, settings)
                .await;
        // Its operator sees a failed start, where a cluster must go on serving under its earlier defaults.
        let opened =
            async { broker.node.request.due().map(drop) }.and_then(|()| broker.take_over());
        if let Err(error) = opened.await {
            // The first error is the one to report.
            _ = broker.close().await;
            return Err(error);
        }
        Ok(broker.start())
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
        let (options, request) =
            (Options { archive_cap_bytes: None, ..settings.store_options() }, settings.request());
        let cluster =
            Arc::new(Cluster::open(environment, data_dir, options, limits, request, node).await?);
        let store = cluster.store().clone();
        let proposer = Proposer::new(store.clone(), Arc::new(NotCoordinating));
        let broker = Self::assemble(store, cluster.clone(), proposer, data_dir, settings).await;
        let this = broker.clone();
        cluster.run_errands(move |errand| this.clone().run_errand(errand).boxed());
        broker.node.tasks.spawn(broker.clone().keep_coordinating(cluster));
        Ok(broker.start())
    }

    /// Makes a stopped node's directory one that [`Self::open`] takes. For a cluster that is lost.
    pub async fn detach(environment: Environment, data_dir: &Path) -> Result<(), DetachError> {
        detach(environment, data_dir, Settings::default().store_options()).await
    }

    async fn assemble(
        store: Arc<Store>,
        topology: Arc<dyn Topology>,
        proposer: Proposer,
        data_dir: &Path,
        settings: Settings,
    ) -> Self {
        // Producing may need a topic made, which takes a whole handle. It must not keep that alive.
        let own = Arc::new(OnceLock::<(Weak<_>, Weak<_>)>::new());
        let create_topic = {
            let own = own.clone();
            move |name: Arc<str>| {
                let parts =
                    own.get().and_then(|(node, services)| node.upgrade().zip(services.upgrade()));
                let broker =
                    parts.map(|(node, services)| Self { node, services, _close_on_drop: None });
                async move { broker.ok_or(StoreError::Closed)?.create_on_demand(&name).await }
                    .boxed()
            }
        };
        let node = Arc::new(Node::new(store, topology, data_dir, settings, Box::new(create_topic)));
        let services = Arc::new(node.services(proposer, node.stop.clone()));
        _ = own.set((Arc::downgrade(&node), Arc::downgrade(&services)));
        node.loader.refresh().await;
        node.request.log_kept();
        if services.retention.is_paused() {
            tracing::warn!(
                "retention is paused, so no data is removed or compacted; \
                 resume it with `lowwater retention --resume`"
            );
        }
        Self { node, services, _close_on_drop: None }
    }

    /// Starts the tasks that every broker has, and gives the handle for the caller of `open`.
    fn start(self) -> Self {
        let Node { tasks, stop, loader, indexes, settings, .. } = &*self.node;
        let this = self.clone();
        let current = move || this.coordinating().as_ref().unwrap_or(&this).retention().clone();
        tasks.spawn(loader.clone().keep_following(stop.clone(), settings.retention_check_interval));
        tasks.spawn(keep_enforcing(self.retention().clone(), current.clone()));
        tasks.spawn(keep_compacting(self.retention().clone(), current));
        tasks.spawn(indexes.clone().keep_following(stop.clone()));
        tasks.spawn(self.scrub().clone().run());
        self.given_out()
    }

    /// Completes what the last start or the last coordinator left, and takes up its groups. Requests
    /// then come to this handle's services.
    async fn take_over(&self) -> Result<(), OpenError> {
        let (node, services) = (&self.node, &self.services);
        node.loader.refresh().await;
        services.retention.keep_time().await?;
        services.transactions.atomic.finish_interrupted_work().await?;
        node.request.store(&services.proposer).await?;
        node.loader.refresh().await;
        services.topics.reconcile_all().await?;
        services.retention.reconcile_pause().await?;
        services.groups.restore().await?;
        node.tasks.spawn(services.transactions.clone().keep_timing_out());
        node.coordinator.send_replace(Arc::downgrade(services));
        Ok(())
    }

    async fn keep_coordinating(self, cluster: Arc<Cluster>) {
        let node = &self.node;
        loop {
            let log = tokio::select! {
                biased;
                () = node.stop.raised() => return,
                log = cluster.coordinate() => log,
            };
            let Ok(log) = log else { return };
            let services = Arc::new(node.services(log.proposer(), Arc::default()));
            let taken_over = Self { services: services.clone(), ..self.clone() }.take_over().await;
            match &taken_over {
                Ok(()) => {
                    tracing::info!("this node coordinates the cluster");
                    tokio::select! {
                        why = log.ended() => tracing::info!(%why, "this node has stopped coordinating"),
                        () = node.request.becomes_due() => {}
                        // The requests under way may still finish.
                        () = node.stop.raised() => {
                            services.stop.raise();
                            return drop(tokio::spawn(async move { (log.ended().await, services) }));
                        }
                    }
                    node.coordinator.send_replace(Weak::new());
                }
                Err(OpenError::Unfinished(Error::Unavailable(_) | Error::Stopped(_))) => {}
                Err(OpenError::Unfinished(error)) => tracing::warn!(%error, "cannot take over yet"),
                // This release cannot use the stored settings, and another node's may.
                Err(error) => drop(node.store.fail(error.to_string())),
            }
            log.resign();
            services.stop.raise();
            if taken_over.is_err() {
                sleep(RETRY_AFTER).await;
            }
        }
    }
}
