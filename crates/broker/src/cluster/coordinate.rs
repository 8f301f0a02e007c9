//! Taking over as the coordinator, and finding the node that is.

use std::time::Duration;

use lowwater_store::StoreError;
use tokio::time::{Instant, sleep, timeout};

use super::Member;
use crate::office::Office;
use crate::{Broker, Error, NodeId, OpenError};

/// An election and a takeover together take about half of this.
const LONGEST_WAIT: Duration = Duration::from_secs(4);
const LOOK_EVERY: Duration = Duration::from_millis(25);
const RETRY_AFTER: Duration = Duration::from_millis(250);

/// Where groups, transactions, keyed requests, and changes to topics and users are served.
pub enum Coordinator {
    /// On this handle, which acts as the same user. It is for one request: once the node no longer
    /// coordinates, its long polls end and its commands are refused.
    Here(Broker),
    At(NodeId),
}

impl Broker {
    /// A handle that coordinates, if this node is ready to just now. One node always is.
    pub fn coordinating(&self) -> Option<Broker> {
        let Some(member) = &self.inner.member else { return Some(self.clone()) };
        let office = member.office.borrow().clone()?;
        Some(Self { office, ..self.clone() }).filter(|it| it.check_coordinating().is_ok())
    }

    /// The node of a cluster that coordinates or is about to, unless that is out of reach.
    pub fn coordinator_id(&self) -> Option<NodeId> {
        self.cluster()?.coordinator()
    }

    /// Finds the coordinator, waiting a few seconds if there is none.
    pub async fn coordinator(&self) -> Result<Coordinator, Error> {
        let mut began = None;
        loop {
            if let Some(broker) = self.coordinating() {
                return Ok(Coordinator::Here(broker));
            } else if let Some(node) =
                self.coordinator_id().filter(|it| Some(*it) != self.node_id())
            {
                return Ok(Coordinator::At(node));
            }
            self.store().check_running()?;
            if began.get_or_insert_with(Instant::now).elapsed() >= LONGEST_WAIT {
                let why = "the cluster has no coordinator that this node can reach";
                return Err(StoreError::Unavailable(why.into()).into());
            }
            if let Some(member) = &self.inner.member {
                _ = timeout(LOOK_EVERY, member.office.subscribe().changed()).await;
            }
        }
    }

    /// Ends the tenure in which this handle coordinates.
    pub(crate) fn resign(&self) {
        if let Some(proposer) = &self.office().raft {
            proposer.end(StoreError::Unavailable("this node no longer coordinates".into()));
            self.office().stop.raise();
        }
    }

    pub(super) async fn keep_coordinating(self) {
        let Some(member) = &self.inner.member else { return };
        loop {
            let tenure = tokio::select! {
                biased;
                () = self.office().stop.raised() => return,
                tenure = member.cluster.coordinate() => tenure,
            };
            let Ok(tenure) = tenure else { return };
            let office = Office::new(Some(tenure.proposer()), Some(tenure.clone()));
            let broker = Self { office, ..self.unrestricted() };
            if broker.take_over(member).await {
                member.office.send_replace(Some(broker.office.clone()));
                tracing::info!("this node coordinates the cluster");
                tokio::select! {
                    why = tenure.ended() => tracing::info!(%why, "this node has stopped coordinating"),
                    () = broker.new_settings_due() => {}
                    // The requests under way may still finish.
                    () = self.office().stop.raised() => return broker.office().stop.raise(),
                }
                member.office.send_replace(None);
                broker.resign();
            } else {
                broker.resign();
                sleep(RETRY_AFTER).await;
            }
        }
    }

    async fn take_over(&self, member: &Member) -> bool {
        self.mirror().await;
        match self.open_office().await {
            Ok(()) => return true,
            Err(OpenError::Unfinished(Error::Unavailable(_) | Error::Stopped(_))) => {}
            Err(OpenError::Unfinished(error)) => tracing::warn!(%error, "cannot take over yet"),
            // This release cannot use the stored settings, and another node's may.
            Err(error) => drop(member.cluster.store().fail(error)),
        }
        false
    }
}
