//! Putting in force what a start's options ask of the stored [`ClusterSettings`].
//!
//! A new coordinator does it, when no topic can change, and then reconciles the topics.

use std::sync::Arc;
use std::time::Duration;

use lowwater_state::{ClusterSettings, Command, SettingsRequest, ShardId};
use lowwater_store::{Proposer, Store};
use tokio::time::sleep;
use tracing::{info, warn};

use crate::topics::Defaults;
use crate::topology::Topology;
use crate::{Error, OpenError};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// While a topic is in the way, each look checks them all.
const LOOK_AT_TOPICS_EVERY: Duration = Duration::from_secs(5);

/// What this start asks for.
pub(crate) struct Request {
    pub(crate) store: Arc<Store>,
    pub(crate) topology: Arc<dyn Topology>,
    pub(crate) asked: SettingsRequest,
}

impl Request {
    /// The settings that all nodes ask for, if they are not those in force.
    fn wanted(&self) -> Option<ClusterSettings> {
        let in_force = self.topology.settings();
        let asked = in_force.with(&self.asked);
        (asked != in_force && self.topology.is_request_unanimous()).then_some(asked)
    }

    /// Those settings, or why some topic cannot have them.
    pub(crate) fn due(&self) -> Result<Option<ClusterSettings>, OpenError> {
        let Some(wanted) = self.wanted() else { return Ok(None) };
        Defaults(wanted.topic_defaults.clone()).check(self.store.shards().catalog())?;
        Ok(Some(wanted))
    }

    /// Stores the settings that are due, or those in force if none are stored yet.
    pub(crate) async fn store(&self, proposer: &Proposer) -> Result<(), Error> {
        let before = self.topology.settings();
        let settings = self.due().ok().flatten().unwrap_or_else(|| before.clone());
        if self.store.shards().cluster_settings() != Some(&settings) {
            let command = Command::SetClusterSettings { settings: settings.clone() };
            _ = proposer.propose(ShardId::METADATA, command).await?;
            log_changes(&before, &settings);
        }
        Ok(())
    }

    /// Resolves when a new coordinator would store other settings.
    pub(crate) async fn becomes_due(&self) {
        let (mut has_warned, mut pause) = (false, LOOK_EVERY);
        loop {
            sleep(pause).await;
            match self.due() {
                Ok(Some(_)) => return,
                Ok(None) => pause = LOOK_EVERY,
                Err(error) if !std::mem::replace(&mut has_warned, true) => {
                    warn!("the cluster keeps its earlier defaults, since {error}");
                }
                Err(_) => pause = LOOK_AT_TOPICS_EVERY,
            }
        }
    }

    /// Says what stays in force although this start's options leave it out.
    pub(crate) fn log_kept(&self) {
        let (stored, request) = (self.topology.settings(), &self.asked);
        for (name, value) in &stored.topic_defaults {
            if !request.topic_defaults.contains_key(name) {
                info!(
                    "keeping the stored default {name}={value} for topics; to go back to the \
                     built-in one, start with --reset {name}"
                );
            }
        }
        if stored.requires_sign_in && request.requires_sign_in.is_none() {
            warn!(
                "this data needs sign-in, and there is no admin token, so only its other users can \
                 sign in; set LOWWATER_ADMIN_TOKEN, or let anyone in with --disable-sign-in"
            );
        }
    }
}

fn log_changes(before: &ClusterSettings, after: &ClusterSettings) {
    for (name, value) in &after.topic_defaults {
        if before.topic_defaults.get(name) != Some(value) {
            info!("stored the default {name}={value} for topics");
        }
    }
    for name in before.topic_defaults.keys().filter(|it| !after.topic_defaults.contains_key(*it)) {
        info!("{name} has its built-in default for topics again");
    }
    match (before.requires_sign_in, after.requires_sign_in) {
        (false, true) => info!("this data needs sign-in from now on, wherever it is served"),
        (true, false) => warn!("sign-in is off: whoever can connect may read, write and delete"),
        _ => {}
    }
}
