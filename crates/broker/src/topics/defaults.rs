//! The settings that a topic has unless it overrides them.

use lowwater_retention::{Overrides, SettingError, TopicConfig, inherited};
use lowwater_state::Catalog;

use crate::OpenError;

/// The defaults that a broker was given, in place of the built-in ones.
pub(crate) struct Defaults(pub(crate) Overrides);

impl Defaults {
    /// The settings of a topic that has these overrides.
    pub(crate) fn config(&self, overrides: &Overrides) -> Result<TopicConfig, SettingError> {
        TopicConfig::default().with(&inherited(&self.0, overrides))?.with(overrides)
    }

    /// Refuses defaults that do not go with each other, or with some topic's own settings.
    pub(crate) fn check(&self, catalog: &Catalog) -> Result<(), OpenError> {
        self.config(&Overrides::new()).map_err(OpenError::Defaults)?;
        for (topic, entry) in catalog.iter().filter(|(_, entry)| !entry.is_deleting) {
            let config = self.config(&entry.overrides);
            config.map_err(|source| OpenError::TopicSettings { topic: topic.clone(), source })?;
        }
        Ok(())
    }
}
