//! The calls that admin tools make. A change is done when it is answered, whatever timeout it gave.

mod alter_configs;
mod cluster;
mod create;
mod delete;
mod describe_configs;
mod reassignments;
pub(crate) mod refusals;
mod settings;

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use kafka_protocol::ResponseError;
use kafka_protocol::protocol::StrBytes;
use lowwater_broker::Mode;

pub(crate) use self::alter_configs::{alter_configs, incremental_alter_configs};
pub(crate) use self::cluster::{describe_cluster, describe_log_dirs};
pub(crate) use self::create::{create_partitions, create_topics};
pub(crate) use self::delete::{delete_records, delete_topics};
pub(crate) use self::describe_configs::{describe_configs, encode_descriptions};
pub(crate) use self::reassignments::{alter_reassignments, list_reassignments};
use crate::error::Failure;

/// The kinds of resource that have settings.
const TOPIC_RESOURCE: i8 = 2;
const BROKER_RESOURCE: i8 = 4;

fn mode(validate_only: bool) -> Mode {
    if validate_only { Mode::Validate } else { Mode::Apply }
}

fn invalid(why: impl Into<String>) -> Failure {
    Failure::new(ResponseError::InvalidRequest, why)
}

fn unknown_resource(kind: i8) -> Failure {
    invalid(format!("resources of type {kind} have no settings here; name a topic or a broker"))
}

/// The first item with each key, and an error for it if there were more, since they may disagree.
fn once_each<T, K: Hash + Eq>(
    items: Vec<T>,
    key: impl Fn(&T) -> K,
) -> Vec<(T, Result<(), Failure>)> {
    let mut counts = HashMap::new();
    items.iter().for_each(|item| *counts.entry(key(item)).or_insert(0) += 1);
    let first = |item| match counts.remove(&key(&item))? {
        1 => Some((item, Ok(()))),
        _ => Some((item, Err(invalid("the request names this more than once; name it once")))),
    };
    items.into_iter().filter_map(first).collect()
}

/// Settings by name, none of which may be given twice.
fn by_name<'a, T>(
    settings: impl Iterator<Item = (&'a StrBytes, Result<T, Failure>)>,
) -> Result<BTreeMap<String, T>, Failure> {
    let mut map = BTreeMap::new();
    for (name, value) in settings {
        if map.insert(name.to_string(), value?).is_some() {
            return Err(invalid(format!("the setting {name:?} is given twice; remove one")));
        }
    }
    Ok(map)
}

fn required(name: &StrBytes, value: Option<&StrBytes>) -> Result<String, Failure> {
    let missing = || format!("the setting {name:?} has no value; give one, or leave it out");
    value
        .map(StrBytes::to_string)
        .ok_or_else(|| Failure::new(ResponseError::InvalidConfig, missing()))
}
