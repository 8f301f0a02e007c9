//! A topic's settings: editing them, and saying where each value comes from.

use std::collections::BTreeMap;

use lowwater_retention::{
    Kind, Overrides, Setting, SettingError, TopicConfig, as_stored, canonical, check_name,
    inert_settings, inherited, setting, settings,
};

use super::Topics;
use crate::{Error, Topic};

/// A change to one setting.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    Set(String),
    /// Back to the default.
    Reset,
    /// Adds those of these comma-separated items that the list lacks.
    Append(String),
    /// Takes these comma-separated items out of the list.
    Subtract(String),
}

/// Where a value was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Topic,
    /// When the broker was started.
    Broker,
    BuiltIn,
}

/// One setting and its values.
#[derive(Debug)]
pub struct Described {
    pub setting: &'static Setting,
    /// The value in force, then those that it hides. Never empty.
    pub layers: Vec<(Source, String)>,
}

fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|item| !item.is_empty())
}

/// The overrides of a topic after these edits. `None` stands for a new topic.
pub(crate) fn edited(
    topic: Option<&Topic>,
    edits: &BTreeMap<String, Edit>,
) -> Result<Overrides, Error> {
    let mut overrides = topic.map(|it| it.overrides().clone()).unwrap_or_default();
    for (name, edit) in edits {
        check_name(name)?;
        let value = match edit {
            Edit::Reset => {
                overrides.remove(name);
                continue;
            }
            Edit::Set(value) => value.clone(),
            Edit::Append(more) => {
                let list = list_of(topic, name, more)?;
                let is_new = |item: &&str| items(&list).all(|old| old != *item);
                Vec::from_iter(items(&list).chain(items(more).filter(is_new))).join(",")
            }
            Edit::Subtract(unwanted) => {
                let list = list_of(topic, name, unwanted)?;
                let stays = |item: &&str| items(unwanted).all(|other| other != *item);
                Vec::from_iter(items(&list).filter(stays)).join(",")
            }
        };
        overrides.insert(name.clone(), as_stored(name, &value)?);
    }
    Ok(overrides)
}

/// The value of a setting that is a list, if `operand` is such a list too.
fn list_of(topic: Option<&Topic>, name: &str, operand: &str) -> Result<String, SettingError> {
    if setting(name)?.kind != Kind::List {
        let fault = format!("{name} is not a list, so it has no items; set it instead");
        return Err(SettingError::Conflict(fault));
    }
    canonical(name, operand)?;
    let value = |it: &Topic| it.overrides().get(name).cloned().or_else(|| it.config.get(name));
    Ok(topic.and_then(value).unwrap_or_default())
}

impl Topics {
    /// Every setting of a topic that has these overrides, those with no effect included.
    pub fn describe_settings(&self, overrides: &Overrides) -> Vec<Described> {
        let (defaults, built_in) =
            (inherited(&self.cache.defaults().0, overrides), TopicConfig::default());
        let describe = |setting: &'static Setting| {
            let layers = [
                (Source::Topic, overrides.get(setting.name).cloned()),
                (Source::Broker, defaults.get(setting.name).cloned()),
                (Source::BuiltIn, built_in.get(setting.name)),
            ];
            let given = layers.into_iter().filter_map(|(source, value)| Some((source, value?)));
            Described { setting, layers: given.collect() }
        };
        settings().chain(inert_settings()).map(describe).collect()
    }
}
