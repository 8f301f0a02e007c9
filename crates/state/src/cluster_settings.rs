//! The settings that protect data, and so are stored with it: in the metadata shard, and thereby in
//! every replica, backup and archive. A broker that runs alone is a cluster of one.
//!
//! A start only asks for changes. So an option that is forgotten deletes and exposes nothing.

use std::collections::BTreeMap;

use lowwater_retention::Overrides;
use serde::{Deserialize, Serialize};

use crate::{Shard, ShardId, Shards};

/// What applies for all of the data, wherever it is served.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterSettings {
    /// By name, each value in its one canonical form.
    pub topic_defaults: Overrides,
    pub requires_sign_in: bool,
}

/// What one start's options ask of the [`ClusterSettings`]. What they leave out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SettingsRequest {
    /// `None` asks for the built-in default.
    pub topic_defaults: BTreeMap<String, Option<String>>,
    pub requires_sign_in: Option<bool>,
}

impl ClusterSettings {
    /// These settings, changed as asked.
    pub fn with(&self, request: &SettingsRequest) -> Self {
        let mut topic_defaults = self.topic_defaults.clone();
        for (name, value) in &request.topic_defaults {
            match value {
                Some(value) => topic_defaults.insert(name.clone(), value.clone()),
                None => topic_defaults.remove(name),
            };
        }
        let requires_sign_in = request.requires_sign_in.unwrap_or(self.requires_sign_in);
        Self { topic_defaults, requires_sign_in }
    }
}

impl Shards {
    /// The stored settings. `None` until a start has stored some.
    pub fn cluster_settings(&self) -> Option<&ClusterSettings> {
        self[ShardId::METADATA].cluster_settings.as_ref()
    }

    /// The stored settings, or those that the data implies.
    pub fn cluster_settings_or_implied(&self) -> ClusterSettings {
        self[ShardId::METADATA].cluster_settings_or_implied()
    }
}

impl Shard {
    /// The stored settings, or those that the data implies: only a broker with sign-in makes users.
    pub fn cluster_settings_or_implied(&self) -> ClusterSettings {
        let implied = || ClusterSettings {
            requires_sign_in: !self.users.is_empty(),
            ..ClusterSettings::default()
        };
        self.cluster_settings.clone().unwrap_or_else(implied)
    }
}
