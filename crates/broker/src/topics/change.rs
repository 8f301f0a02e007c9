//! What a client asks of a topic, over either protocol.

use std::collections::BTreeMap;

use lowwater_retention::Overrides;

use super::Edit;

/// What is to be done to a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Creates it. One that exists is fine, if it agrees with what is given.
    Ensure,
    /// Creates it. It must not exist.
    Create,
    /// Adds partitions and changes settings. It adds none to a compacted topic, since a key that
    /// moved would leave its old value behind.
    Alter,
    /// As `Alter`, but a compacted topic may grow too, unless it is a table.
    AlterByForce,
    /// As `AlterByForce`, and it must gain partitions, as in Kafka.
    Grow,
}

/// A change to one topic, which is made whole or not at all.
#[derive(Clone, Debug)]
pub struct Change {
    pub action: Action,
    /// By default as many as it has, or `num.partitions` for a new topic.
    pub partitions: Option<u32>,
    pub settings: BTreeMap<String, Edit>,
}

impl Change {
    /// A topic with these overrides, unless there is one.
    pub fn ensure(partitions: Option<u32>, config: &Overrides) -> Self {
        let settings = config.iter().map(|(name, value)| (name.clone(), Edit::Set(value.clone())));
        Self { action: Action::Ensure, partitions, settings: settings.collect() }
    }

    /// These changes to a topic that exists. `None` puts a setting back to its default.
    pub fn alter(partitions: Option<u32>, changes: &BTreeMap<String, Option<String>>) -> Self {
        let edit = |value: &Option<String>| value.clone().map_or(Edit::Reset, Edit::Set);
        let settings = changes.iter().map(|(name, value)| (name.clone(), edit(value)));
        Self { action: Action::Alter, partitions, settings: settings.collect() }
    }

    /// The same, as another action.
    pub fn by(self, action: Action) -> Self {
        Self { action, ..self }
    }
}
