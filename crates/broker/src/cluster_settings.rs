//! Putting in force what a start's options ask of the stored [`ClusterSettings`].
//!
//! It is done at a start or a takeover, when no topic can change, and settling then applies them.

use std::time::Duration;

use lowwater_cluster::Cluster;
use lowwater_state::{ClusterSettings, Command, ShardId};
use tokio::time::sleep;
use tracing::{info, warn};

use crate::{Broker, Error, OpenError};

const LOOK_EVERY: Duration = Duration::from_secs(1);

impl Broker {
    /// The settings in force.
    pub(crate) fn cluster_settings(&self) -> ClusterSettings {
        match self.cluster() {
            Some(cluster) => cluster.settings(),
            None => self.store().shards().cluster_settings_or_implied(),
        }
    }

    /// The settings that all nodes ask for, if they are not those in force.
    fn due_settings(&self) -> Option<ClusterSettings> {
        let in_force = self.cluster_settings();
        let asked = in_force.with(&self.settings().request());
        (asked != in_force && self.cluster().is_none_or(Cluster::is_request_unanimous))
            .then_some(asked)
    }

    /// Stores the settings that are due, or those in force if none are stored yet.
    pub(crate) async fn store_cluster_settings(&self) -> Result<(), OpenError> {
        let (before, mut due) = (self.cluster_settings(), self.due_settings());
        if let Some(Err(error)) = due.as_ref().map(|it| self.check_topics_under(&it.topic_defaults))
        {
            // A lone broker's operator sees a failed start. A cluster must go on serving.
            if self.cluster().is_none() {
                return Err(error);
            }
            due = None;
        }
        let settings = due.unwrap_or_else(|| before.clone());
        if self.store().shards().cluster_settings() != Some(&settings) {
            let command = Command::SetClusterSettings { settings: settings.clone() };
            _ = self.propose(ShardId::METADATA, command).await.map_err(Error::from)?;
            self.follow_sign_in();
            log_changes(&before, &settings);
        }
        Ok(())
    }

    /// Resolves when a takeover would store new settings.
    pub(crate) async fn new_settings_due(&self) {
        let mut has_warned = false;
        loop {
            sleep(LOOK_EVERY).await;
            let Some(due) = self.due_settings() else { continue };
            let Err(error) = self.check_topics_under(&due.topic_defaults) else { return };
            if !std::mem::replace(&mut has_warned, true) {
                warn!("the cluster keeps its earlier defaults, since {error}");
            }
        }
    }

    /// Says what stays in force although this start's options leave it out.
    pub(crate) fn log_kept_settings(&self) {
        let (stored, request) = (self.cluster_settings(), self.settings().request());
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
