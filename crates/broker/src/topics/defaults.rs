//! The settings that a topic has unless it overrides them.

use lowwater_retention::{Overrides, SettingError, TopicConfig, inherited};

use crate::{Broker, OpenError};

impl Broker {
    pub(crate) fn topic_defaults(&self) -> Overrides {
        self.cluster_settings().topic_defaults
    }

    /// The settings of a topic that has these overrides.
    pub(crate) fn config_with(&self, overrides: &Overrides) -> Result<TopicConfig, SettingError> {
        TopicConfig::default().with(&inherited(&self.topic_defaults(), overrides))?.with(overrides)
    }

    /// Refuses defaults that do not go with some topic's own settings.
    pub(crate) fn check_topics_under(&self, defaults: &Overrides) -> Result<(), OpenError> {
        let defaults = TopicConfig::default().with(defaults).map_err(OpenError::Defaults)?;
        let catalog = self.store().shards().catalog().clone();
        for (topic, entry) in catalog.iter().filter(|(_, entry)| !entry.is_deleting) {
            let config = defaults.with(&entry.overrides);
            config.map_err(|source| OpenError::TopicSettings { topic: topic.clone(), source })?;
        }
        Ok(())
    }
}
