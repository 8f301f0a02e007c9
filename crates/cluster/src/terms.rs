//! The options in which nodes must agree, since a difference would delete data or expose it.
//!
//! The placement stores the cluster's. A node with others can neither found nor join. One that is
//! restarted with others takes part under the stored ones, until every node has the new.

use std::collections::{BTreeMap, BTreeSet};

use lowwater_store::StoreError;
use serde::{Deserialize, Serialize};

use crate::Cluster;

/// What a node was started with.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// By name, each value in its one canonical form.
    pub topic_defaults: BTreeMap<String, String>,
    pub requires_sign_in: bool,
}

impl Terms {
    /// What it has that `other` has not, and the other way round. `None` if they agree.
    pub(crate) fn contrast(&self, other: &Self, other_name: &str) -> Option<String> {
        let names = self.topic_defaults.keys().chain(other.topic_defaults.keys());
        let mut names = BTreeSet::from_iter(names);
        names.retain(|name| self.topic_defaults.get(*name) != other.topic_defaults.get(*name));
        let describe = |terms: &Self| {
            let setting = |name: &&String| match terms.topic_defaults.get(*name) {
                Some(value) => format!("--set {name}={value}"),
                None => format!("no --set {name}"),
            };
            let token = if terms.requires_sign_in { "an admin token" } else { "no admin token" };
            let token = (self.requires_sign_in != other.requires_sign_in).then(|| token.into());
            Vec::from_iter(names.iter().map(setting).chain(token)).join(" and ")
        };
        (self != other)
            .then(|| format!("{}, where {other_name} has {}", describe(self), describe(other)))
    }
}

impl Cluster {
    /// The terms that are in force. Until this node is in a cluster, its own.
    pub fn terms(&self) -> Terms {
        self.node.placement().terms.clone().unwrap_or_else(|| self.node.terms.clone())
    }

    /// Whether every node is up with this one's terms, and others are in force.
    pub fn are_new_terms_due(&self) -> bool {
        let (node, placement) = (&self.node, self.node.placement());
        let agrees = |member| node.live(member, |it| it.terms == node.terms) == Some(true);
        placement.terms.as_ref() != Some(&node.terms) && placement.staying().all(agrees)
    }

    /// On the coordinator: puts this node's terms in force.
    pub async fn adopt_own_terms(&self) -> Result<(), StoreError> {
        let own = self.node.terms.clone();
        let adopted = self.node.change(|placement| {
            placement.terms = Some(own);
            Ok(())
        });
        adopted.await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_contrast_names_only_what_differs() {
        let terms = |pairs: &[(&str, &str)], requires_sign_in| Terms {
            topic_defaults: pairs.iter().map(|(k, v)| (k.to_string(), v.to_string())).collect(),
            requires_sign_in,
        };
        let ours = terms(&[("a", "1"), ("b", "2")], true);
        assert_eq!(ours.contrast(&ours, "it"), None);
        assert_eq!(
            ours.contrast(&terms(&[("a", "1")], false), "it").unwrap(),
            "--set b=2 and an admin token, where it has no --set b and no admin token"
        );
    }
}
