//! How nodes agree on the [`ClusterSettings`], so that no one node's options delete or expose data.
//!
//! A node that asks for other settings can neither found nor join. One that is restarted and asks
//! for others takes part under the stored ones, until every node asks for the same.

use std::collections::BTreeSet;
use std::sync::Arc;

use lowwater_state::{ClusterSettings, SettingsRequest};
use lowwater_store::Store;

use crate::nodes::Nodes;

/// The options that `ours` has and `theirs` has not, and the other way round. `None` if they agree.
pub(crate) fn contrast(
    ours: &ClusterSettings,
    theirs: &ClusterSettings,
    their_name: &str,
) -> Option<String> {
    let mut names =
        BTreeSet::from_iter(ours.topic_defaults.keys().chain(theirs.topic_defaults.keys()));
    names.retain(|name| ours.topic_defaults.get(*name) != theirs.topic_defaults.get(*name));
    let describe = |settings: &ClusterSettings| {
        let default = |name: &&String| match settings.topic_defaults.get(*name) {
            Some(value) => format!("--set {name}={value}"),
            None => format!("no --set {name}"),
        };
        let token = if settings.requires_sign_in { "an admin token" } else { "no admin token" };
        let token = (ours.requires_sign_in != theirs.requires_sign_in).then(|| token.into());
        Vec::from_iter(names.iter().map(default).chain(token)).join(" and ")
    };
    (ours != theirs)
        .then(|| format!("{}, where {their_name} has {}", describe(ours), describe(theirs)))
}

/// The settings in force, and what this node's options ask for.
pub(crate) struct Agreement {
    pub(crate) store: Arc<Store>,
    pub(crate) nodes: Arc<Nodes>,
    pub(crate) request: SettingsRequest,
}

impl Agreement {
    /// Whether every node is up, and asks for what this one asks for.
    pub(crate) fn is_unanimous(&self) -> bool {
        let in_force = self.settings();
        let asked = in_force.with(&self.request);
        let agrees = |member| self.nodes.live(member, |it| in_force.with(&it.request) == asked);
        self.nodes.placement().staying().all(|member| agrees(member) == Some(true))
    }

    /// The settings in force.
    pub(crate) fn settings(&self) -> ClusterSettings {
        let stored = self.store.shards().cluster_settings().cloned();
        stored
            .or_else(|| self.nodes.placement().founding_settings.clone())
            .unwrap_or_else(|| self.settings_to_found_with())
    }

    pub(crate) fn settings_to_found_with(&self) -> ClusterSettings {
        self.store.shards().cluster_settings_or_implied().with(&self.request)
    }

    /// How a node's options differ from the settings in force, if they do. It may leave a default
    /// out, but not the admin token: the admin could not sign in there.
    pub(crate) fn contrast_with(&self, request: &SettingsRequest) -> Option<String> {
        let in_force = self.settings();
        let requires_sign_in = request.requires_sign_in == Some(true);
        let asked = ClusterSettings { requires_sign_in, ..in_force.with(request) };
        contrast(&asked, &in_force, "the cluster")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_contrast_names_only_what_differs() {
        let settings = |pairs: &[(&str, &str)], requires_sign_in| ClusterSettings {
            topic_defaults: pairs.iter().map(|(k, v)| (k.to_string(), v.to_string())).collect(),
            requires_sign_in,
        };
        let ours = settings(&[("a", "1"), ("b", "2")], true);
        assert_eq!(contrast(&ours, &ours, "it"), None);
        assert_eq!(
            contrast(&ours, &settings(&[("a", "1")], false), "it").unwrap(),
            "--set b=2 and an admin token, where it has no --set b and no admin token"
        );
    }
}
