//! Putting a node together, and starting its jobs. Each part is given only the parts that it uses.

use std::path::Path;
use std::sync::Arc;

use lowwater_peer::Network;
use lowwater_state::SettingsRequest;
use lowwater_store::{Environment, Options};

use crate::backup::Bases;
use crate::card::CardFile;
use crate::catch_up::CatchUp;
use crate::changes::Planner;
use crate::coordinator::Coordinator;
use crate::copy::Copies;
use crate::custody::Custody;
use crate::error::StartError;
use crate::founding::Entrance;
use crate::healing::{Healing, open_or_start_anew};
use crate::identity::identify;
use crate::inbound::Handlers;
use crate::joining::Admissions;
use crate::leaders::Leaders;
use crate::loans::Loans;
use crate::nodes::Nodes;
use crate::options::{Limits, NodeOptions};
use crate::peers::Peers;
use crate::queries::{OtherNodes, Queries};
use crate::readiness::Readiness;
use crate::report::Report;
use crate::resolve::Resolver;
use crate::settings::Agreement;
use crate::shards::RaftShards;
use crate::status::Observer;
use crate::tasks::Tasks;
use crate::upkeep::Upkeep;
use crate::voters::Voters;

/// The parts of a node. It has no state of its own.
pub(crate) struct Node {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) catch_up: Arc<CatchUp>,
    pub(crate) agreement: Arc<Agreement>,
    pub(crate) coordinator: Arc<Coordinator>,
    pub(crate) planner: Arc<Planner>,
    pub(crate) readiness: Arc<Readiness>,
    pub(crate) bases: Arc<Bases>,
    pub(crate) upkeep: Arc<Upkeep>,
    pub(crate) handlers: Arc<Handlers>,
    pub(crate) observer: Observer,
    pub(crate) tasks: Arc<Tasks>,
}

impl Node {
    /// Opens a node's directory and finds who it is. Gives its network back, to be listened on.
    pub(crate) async fn open(
        environment: Environment,
        dir: &Path,
        store: Options,
        limits: Limits,
        request: SettingsRequest,
        options: NodeOptions,
    ) -> Result<(Self, Network), StartError> {
        let NodeOptions { id, network, address, trust, founders, mut join, replaces, .. } = options;
        let card = Arc::new(CardFile::open(environment.clone(), dir.to_owned()).await);
        let replica = Arc::new(open_or_start_anew(environment, &card, store, id).await?);
        let store = replica.store().clone();
        // A directory that has been in a cluster goes back to it, and founds no other.
        join.extend(card.card().await.others);
        let identity = match identify(&replica, &card, id, &founders, !join.is_empty()).await {
            Ok(identity) => Arc::new(identity),
            Err(error) => {
                // The first error is the one to report.
                _ = store.close().await;
                return Err(error);
            }
        };
        let report = Report {
            epoch: identity.lineage.epoch(),
            version: env!("CARGO_PKG_VERSION").into(),
            known_version: options.known_version,
            endpoints: options.endpoints,
            request: request.clone(),
            ignores_case: store.partitions().ignores_case(),
            ..Report::default()
        };
        let peers =
            Peers::new(identity.clone(), address, network.dialer.clone(), trust, founders.clone());
        let nodes = Arc::new(Nodes::new(identity, peers, store.clone(), report));
        let agreement = Arc::new(Agreement { store: store.clone(), nodes: nodes.clone(), request });
        let shards = Arc::new(RaftShards::new(replica, nodes));
        let entrance = Entrance {
            healing: Healing { shards: shards.clone(), card },
            shards,
            agreement,
            tasks: Arc::new(Tasks::new(store)),
            founders,
            join,
            replaces,
            missed_by: Default::default(),
        };
        Ok((Self::around(Arc::new(entrance), limits), network))
    }

    /// Adds the parts that work once the node is in a cluster.
    fn around(entrance: Arc<Entrance>, limits: Limits) -> Self {
        let Entrance { shards, agreement, tasks, healing, founders, .. } = &*entrance;
        let catch_up = Arc::new(CatchUp::new(shards.clone()));
        let coordinator = Arc::new(Coordinator::new(catch_up.clone(), tasks.clone()));
        let planner = Arc::new(Planner::new(shards.clone(), coordinator.clone()));
        let readiness = Arc::new(Readiness::new(shards.clone()));
        let loans = Arc::new(Loans::new(shards.store().clone(), tasks.clone()));
        let copies = Copies { nodes: shards.nodes.clone(), card: healing.card.clone() };
        let queries = Arc::new(Queries {
            shards: shards.clone(),
            catch_up: catch_up.clone(),
            loans: loans.clone(),
            errands: Default::default(),
        });
        shards
            .store()
            .partitions()
            .read_remote_from(OtherNodes { queries: Arc::downgrade(&queries) });
        let bases = Bases {
            shards: shards.clone(),
            queries: queries.clone(),
            coordinator: coordinator.clone(),
            loans: loans.clone(),
            tasks: tasks.clone(),
        };
        let custody = Custody {
            shards: shards.clone(),
            copies: copies.clone(),
            readiness: readiness.clone(),
            damaged_partitions: 0.into(),
            mended_partitions: 0.into(),
        };
        let upkeep = Upkeep {
            shards: shards.clone(),
            readiness: readiness.clone(),
            coordinator: coordinator.clone(),
            custody: Arc::new(custody),
            leaders: Leaders { shards: shards.clone(), readiness: readiness.clone() },
            loans,
            limits,
        };
        let handlers = Handlers {
            shards: shards.clone(),
            entrance: entrance.clone(),
            admissions: Admissions {
                shards: shards.clone(),
                coordinator: coordinator.clone(),
                planner: planner.clone(),
                agreement: agreement.clone(),
            },
            resolver: Resolver { shards: shards.clone() },
            copies,
            queries,
            streams: Default::default(),
        };
        let founders = founders.keys().copied().collect();
        Self {
            observer: Observer { shards: shards.clone(), agreement: agreement.clone(), founders },
            shards: shards.clone(),
            catch_up,
            agreement: agreement.clone(),
            coordinator,
            planner,
            readiness,
            bases: Arc::new(bases),
            upkeep: Arc::new(upkeep),
            handlers: Arc::new(handlers),
            tasks: tasks.clone(),
        }
    }

    /// Enters the cluster, starts the shards, and then runs every job until the store stops.
    pub(crate) async fn run(self: Arc<Self>, cluster_id: Option<String>) {
        let Self { shards, catch_up, readiness, upkeep, handlers, tasks, .. } = &*self;
        let (store, is_in_doubt) = (shards.store(), shards.replica.is_in_doubt().await);
        let start = async {
            handlers.entrance.enter(cluster_id).await?;
            let known_version = shards.nodes.report.read().known_version;
            shards.nodes.placement().check_known(known_version).map_err(|it| store.fail(it))?;
            shards.start(is_in_doubt).await
        };
        if let Err(error) = start.await {
            return drop(store.fail(error));
        }
        if is_in_doubt {
            tasks.spawn(handlers.resolver.clone().run());
        }
        let healing = &handlers.entrance.healing;
        tasks.spawn(healing.clone().keep_card_current());
        tasks.spawn(healing.clone().clear_quarantine(readiness.clone()));
        tasks.spawn(readiness.clone().catch_up_once(catch_up.clone(), self.agreement.clone()));
        tasks.spawn(Voters { shards: shards.clone(), catch_up: catch_up.clone() }.run());
        tasks.spawn(self.planner.clone().keep_current());
        tasks.spawn(upkeep.custody.clone().keep_placed());
        tasks.spawn(upkeep.custody.clone().keep_mending());
        upkeep.clone().run().await;
    }
}
