//! Which node serves a request, and what that node must know first. Every protocol asks here.
//!
//! - Any node takes plain appends, and reads. Before a read it catches up on what it will look at.
//! - All else is done by the one node that coordinates.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lowwater_cluster::{NodeId, Recipient};
use lowwater_partition::TopicId;
use lowwater_retention::Overrides;
use lowwater_store::StoreError;
use tokio::time::{Instant, timeout};

use crate::errands::{Errand, answer, decode, not_coordinating};
use crate::retention::Eagerness;
use crate::{Broker, Change, Error, Scope, TopicError};

/// An election and a takeover together take about half of this.
const LONGEST_WAIT: Duration = Duration::from_secs(4);
const LOOK_EVERY: Duration = Duration::from_millis(25);

/// Which nodes can serve a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Venue {
    /// This one, whatever state it is in.
    ThisNode,
    /// Any. While this one is not ready, the coordinator stands in for it.
    AnyNode,
    /// Groups, transactions, keyed requests, and changes to topics and users are the coordinator's.
    Coordinator,
}

/// Where a request is served.
pub enum Route {
    /// On the handle that was asked.
    Here,
    /// On this handle, which acts as the same user. It is for one request: once the node no longer
    /// coordinates, its long polls end and its commands are refused.
    HereAs(Broker),
    At(NodeId),
}

impl Broker {
    /// Finds who serves a request, waiting a few seconds if that takes a coordinator and there is none.
    ///
    /// If it is this node, that has by then caught up on `scope`, and the user is still signed in.
    /// `scope` is asked for only if the node can be behind.
    pub async fn route<'a>(
        &self,
        venue: Venue,
        scope: impl FnOnce() -> Option<Scope<'a>>,
    ) -> Result<Route, Error> {
        let route = match venue {
            Venue::Coordinator if !self.is_coordinator() => {
                Box::pin(self.find_coordinator()).await?
            }
            Venue::AnyNode if !self.node.topology.was_ready() && !self.is_stopping() => {
                self.node.errands.other_coordinator().map_or(Route::Here, Route::At)
            }
            _ => Route::Here,
        };
        if !matches!(route, Route::At(_))
            && self.node.catch_up.log.may_lag()
            && let Some(scope) = scope()
        {
            self.catch_up(scope).await?;
            self.user().check_signed_in()?;
        }
        Ok(route)
    }

    /// Returns once this node knows all that had been acknowledged within `scope` when this was
    /// called. Refuses if it cannot reach a majority. A protocol calls this before it says that
    /// something is unknown or out of range.
    pub async fn catch_up(&self, scope: Scope<'_>) -> Result<(), Error> {
        let is_coordinator = matches!(scope, Scope::Group(_)) && self.coordinating().is_some();
        Ok(self.node.catch_up.on(scope, is_coordinator).await?)
    }

    /// Whether this very handle gives the coordinator's commands.
    fn is_coordinator(&self) -> bool {
        self.services.proposer.is_coordinator()
    }

    /// A handle that coordinates and acts as the same user, if this node is ready to just now.
    pub fn coordinating(&self) -> Option<Self> {
        let current = self.node.coordinator.borrow().upgrade()?;
        if Arc::ptr_eq(&current.stop, &self.services.stop) {
            return Some(self.clone());
        }
        current.proposer.check_open().ok()?;
        Some(Self { services: Arc::new(current.acting_as(self.user())), ..self.clone() })
    }

    async fn find_coordinator(&self) -> Result<Route, Error> {
        let began = Instant::now();
        loop {
            if let Some(broker) = self.coordinating() {
                return Ok(Route::HereAs(broker));
            } else if let Some(node) = self.node.errands.other_coordinator() {
                return Ok(Route::At(node));
            }
            self.node.store.check_running()?;
            if began.elapsed() >= LONGEST_WAIT {
                let why = "the cluster has no coordinator that this node can reach";
                return Err(StoreError::Unavailable(why.into()).into());
            }
            _ = timeout(LOOK_EVERY, self.node.coordinator.subscribe().changed()).await;
        }
    }

    /// Makes a topic with the defaults, if this node coordinates. Else says which does.
    async fn create_here(&self, name: &str) -> Result<Option<NodeId>, Error> {
        let coordinator = match self.route(Venue::Coordinator, || None).await? {
            Route::Here => self.clone(),
            Route::HereAs(coordinator) => coordinator,
            Route::At(node) => return Ok(Some(node)),
        };
        coordinator
            .topics()
            .apply(name, Change::ensure(None, &Overrides::new()))
            .await
            .map(|_| None)
    }

    /// Has a topic made with the defaults, by whichever node coordinates.
    pub(crate) async fn create_on_demand(&self, name: &str) -> Result<(), Error> {
        let Some(node) = self.create_here(name).await? else { return Ok(()) };
        let errand = Errand::CreateTopic { name: name.into() };
        let asked = self.node.errands.send::<()>(Recipient::Node(node), &errand).await;
        self.node.loader.refresh().await;
        // Its refusal comes back as an error that would be retried for ever.
        asked.or_else(|error| self.topics().check_spelling(name).and(Err(error)))
    }

    /// Runs what another node asks for.
    pub(crate) async fn run_errand(self, errand: Bytes) -> Result<Bytes, String> {
        let run = async { self.run(decode(&errand)?).await };
        run.await.map_err(|error| match error {
            Error::Unavailable(error) => error.without_remedy(),
            other => other.to_string(),
        })
    }

    async fn run(&self, errand: Errand) -> Result<Bytes, Error> {
        self.node.loader.refresh().await;
        let topic = |id: TopicId| {
            self.node
                .cache
                .with_id(id)
                .ok_or_else(|| Error::Topic(TopicError::NotFound { topic: id.to_string().into() }))
        };
        match errand {
            Errand::Refresh {} => {}
            Errand::CreateTopic { name } => {
                self.create_here(&name).await?.map_or(Ok(()), |_| Err(not_coordinating()))?;
            }
            Errand::ReportCompaction { partition: id, removed } => {
                let (broker, topic) =
                    (self.coordinating().ok_or_else(not_coordinating)?, topic(id.topic)?);
                let reported = broker.retention().report_compaction(
                    &topic,
                    topic.partition(id.index)?,
                    removed,
                );
                return Ok(answer(reported.await?));
            }
            Errand::Search { partition: id, search } => {
                let topic = topic(id.topic)?;
                if !topic.is_local(id.index) {
                    return Err(
                        StoreError::Unavailable("it lacks the table's records".into()).into()
                    );
                }
                return Ok(answer(
                    self.tables().search_index(&topic, topic.partition(id.index)?, search).await?,
                ));
            }
            Errand::Compact { topic: id } => {
                let topic = topic(id)?;
                // The mark that the coordinator has just moved says what there is to erase.
                self.catch_up(Scope::Topic(topic.name())).await?;
                self.retention().compact(&topic, Eagerness::Now).await?;
            }
        }
        Ok(answer(()))
    }
}
