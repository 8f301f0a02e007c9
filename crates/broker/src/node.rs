//! Putting the services together. This is the one place that says what each is given.

use std::path::Path;
use std::sync::{Arc, Weak};

use lowwater_disk::layout;
use lowwater_store::{Proposer, Store};
use tokio::sync::watch;

use crate::access::{AccessState, Accounts, Principal};
use crate::atomic::Atomic;
use crate::backup::BackupsState;
use crate::catch_up::CatchUp;
use crate::cluster_settings::Request;
use crate::errands::Errands;
use crate::groups::GroupsState;
use crate::loader::Loader;
use crate::metrics::Requests;
use crate::produce::{Arrivals, CreateTopic, ProduceState};
use crate::read::{ReadsState, Scanner};
use crate::refusal::Explainer;
use crate::retention::{Cleaner, RetentionState, Usage};
use crate::scrub::ScrubState;
use crate::service::Service;
use crate::stop::StopSignal;
use crate::tables::{Indexes, TablesState};
use crate::tasks::Tasks;
use crate::topics::{TopicCache, TopicsState};
use crate::topology::{NodesState, Topology};
use crate::transactions::TransactionsState;
use crate::{
    Access, Backups, Budget, Groups, Nodes, Produce, Reads, Retention, Scrub, Settings, Tables,
    Topics, Transactions,
};

/// What lasts as long as the broker runs, whoever coordinates.
pub(crate) struct Node {
    pub(crate) store: Arc<Store>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) topology: Arc<dyn Topology>,
    pub(crate) errands: Errands,
    pub(crate) request: Request,
    pub(crate) scanner: Scanner,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) cache: Arc<TopicCache>,
    pub(crate) indexes: Arc<Indexes>,
    pub(crate) loader: Arc<Loader>,
    pub(crate) catch_up: Arc<CatchUp>,
    explainer: Arc<Explainer>,
    pub(crate) cleaner: Arc<Cleaner>,
    produce: Produce,
    reads: Reads,
    nodes: Nodes,
    backups: Backups,
    scrub: Scrub,
    pub(crate) requests: Requests,
    pub(crate) tasks: Tasks,
    /// Raised when a shutdown begins.
    pub(crate) stop: Arc<StopSignal>,
    /// The services with which it coordinates, once they are ready. Handles and tasks keep them alive.
    pub(crate) coordinator: watch::Sender<Weak<Services>>,
}

/// Every service, for one user and one coordinator epoch.
///
/// Leases, members, claims and turns are made afresh for each epoch, so nothing that a node knew in
/// an earlier one is taken for true.
pub(crate) struct Services {
    pub(crate) user: Principal,
    pub(crate) proposer: Proposer,
    /// Raised when a shutdown begins, or the epoch ends.
    pub(crate) stop: Arc<StopSignal>,
    pub(crate) access: Access,
    pub(crate) topics: Topics,
    pub(crate) produce: Produce,
    pub(crate) reads: Reads,
    pub(crate) groups: Groups,
    pub(crate) transactions: Transactions,
    pub(crate) tables: Tables,
    pub(crate) retention: Retention,
    pub(crate) nodes: Nodes,
    pub(crate) backups: Backups,
    pub(crate) scrub: Scrub,
}

impl Node {
    pub(crate) fn new(
        store: Arc<Store>,
        topology: Arc<dyn Topology>,
        data_dir: &Path,
        settings: Settings,
        create_topic: Box<CreateTopic>,
    ) -> Self {
        let (settings, stop, appends) =
            (Arc::new(settings), Arc::<StopSignal>::default(), topology.appends());
        let budget = Arc::new(Budget::new(settings.memory_limits().in_transit_bytes));
        let scanner = Scanner { store: store.clone(), budget };
        let accounts = Arc::new(Accounts::new(settings.admin_secret.as_ref()));
        let cache = Arc::new(TopicCache::new(store.clone(), topology.clone()));
        let indexes =
            Arc::new(Indexes::new(cache.clone(), scanner.clone(), data_dir.join(layout::TABLES)));
        let loader =
            Arc::new(Loader::new(store.clone(), cache.clone(), accounts.clone(), indexes.clone()));
        let usage = Usage::new(store.clone(), cache.clone());
        let explainer = Arc::new(Explainer { store: store.clone(), usage });
        Self {
            catch_up: Arc::new(CatchUp {
                store: store.clone(),
                log: appends.clone(),
                loader: loader.clone(),
            }),
            produce: Service::new(ProduceState {
                store: store.clone(),
                arrivals: Arrivals::new(appends.may_lag()),
                appends,
                settings: settings.clone(),
                cache: cache.clone(),
                scanner: scanner.clone(),
                explainer: explainer.clone(),
                create_topic,
            }),
            reads: Service::new(ReadsState {
                cache: cache.clone(),
                scanner: scanner.clone(),
                stop: stop.clone(),
                topology: topology.clone(),
            }),
            nodes: Service::new(NodesState { topology: topology.clone() }),
            backups: Service::new(BackupsState {
                store: store.clone(),
                topology: topology.clone(),
                loans: Default::default(),
                archive_meters: Default::default(),
            }),
            scrub: Service::new(ScrubState {
                store: store.clone(),
                settings: settings.clone(),
                cache: cache.clone(),
                stop: stop.clone(),
                findings: Default::default(),
            }),
            request: Request {
                store: store.clone(),
                topology: topology.clone(),
                asked: settings.request(),
            },
            errands: Errands(topology.clone()),
            cleaner: Arc::default(),
            requests: Requests::default(),
            tasks: Tasks::default(),
            coordinator: watch::Sender::default(),
            store,
            settings,
            topology,
            scanner,
            accounts,
            cache,
            indexes,
            loader,
            explainer,
            stop,
        }
    }

    /// Unrestricted services that give their commands to `proposer`, until `stop` is raised.
    pub(crate) fn services(&self, proposer: Proposer, stop: Arc<StopSignal>) -> Services {
        let Self {
            store,
            settings,
            topology,
            errands,
            scanner,
            accounts,
            cache,
            indexes,
            loader,
            explainer,
            ..
        } = self;
        let atomic = Arc::new(Atomic::new(store.clone(), proposer.clone()));
        let groups = Service::new(GroupsState {
            store: store.clone(),
            proposer: proposer.clone(),
            settings: settings.clone(),
            cache: cache.clone(),
            scanner: scanner.clone(),
            explainer: explainer.clone(),
            stop: stop.clone(),
            atomic: atomic.clone(),
            catch_up: self.catch_up.clone(),
            accounts: accounts.clone(),
            registry: Default::default(),
        });
        let transactions = Service::new(TransactionsState {
            store: store.clone(),
            proposer: proposer.clone(),
            settings: settings.clone(),
            cache: cache.clone(),
            explainer: explainer.clone(),
            stop: stop.clone(),
            atomic: atomic.clone(),
            accounts: accounts.clone(),
            produce: self.produce.clone(),
            groups: groups.clone(),
            claims: Arc::default(),
            turns: Default::default(),
            changed: Default::default(),
        });
        Services {
            user: Principal::UNRESTRICTED,
            access: Service::new(AccessState {
                store: store.clone(),
                proposer: proposer.clone(),
                accounts: accounts.clone(),
                loader: loader.clone(),
                errands: errands.clone(),
                topology: topology.clone(),
                turn: Default::default(),
            }),
            topics: Service::new(TopicsState {
                store: store.clone(),
                proposer: proposer.clone(),
                settings: settings.clone(),
                cache: cache.clone(),
                scanner: scanner.clone(),
                loader: loader.clone(),
                indexes: indexes.clone(),
                topology: topology.clone(),
                errands: errands.clone(),
                groups: groups.clone(),
                turns: Default::default(),
            }),
            tables: Service::new(TablesState {
                cache: cache.clone(),
                scanner: scanner.clone(),
                indexes: indexes.clone(),
                loader: loader.clone(),
                errands: errands.clone(),
                atomic,
                transactions: transactions.clone(),
            }),
            retention: Service::new(RetentionState {
                store: store.clone(),
                proposer: proposer.clone(),
                settings: settings.clone(),
                cache: cache.clone(),
                explainer: explainer.clone(),
                stop: stop.clone(),
                cleaner: self.cleaner.clone(),
                indexes: indexes.clone(),
                topology: topology.clone(),
                errands: errands.clone(),
                transactions: transactions.clone(),
            }),
            produce: self.produce.clone(),
            reads: self.reads.clone(),
            nodes: self.nodes.clone(),
            backups: self.backups.clone(),
            scrub: self.scrub.clone(),
            groups,
            transactions,
            proposer,
            stop,
        }
    }
}

impl Services {
    pub(crate) fn acting_as(&self, user: &Principal) -> Self {
        Self {
            user: user.clone(),
            proposer: self.proposer.clone(),
            stop: self.stop.clone(),
            access: self.access.acting_as(user),
            topics: self.topics.acting_as(user),
            produce: self.produce.acting_as(user),
            reads: self.reads.acting_as(user),
            groups: self.groups.acting_as(user),
            transactions: self.transactions.acting_as(user),
            tables: self.tables.acting_as(user),
            retention: self.retention.acting_as(user),
            nodes: self.nodes.acting_as(user),
            backups: self.backups.acting_as(user),
            scrub: self.scrub.acting_as(user),
        }
    }
}
