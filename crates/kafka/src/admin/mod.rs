//! The calls that admin tools make. A change is done when it is answered, whatever timeout it gave.

mod alter_configs;
mod cluster;
mod create;
mod delete;
mod describe_configs;
mod items;
mod reassignments;
pub(crate) mod refusals;
mod settings;

pub(crate) use self::alter_configs::{alter_configs, incremental_alter_configs};
pub(crate) use self::cluster::{describe_cluster, describe_log_dirs};
pub(crate) use self::create::{create_partitions, create_topics};
pub(crate) use self::delete::{delete_records, delete_topics};
pub(crate) use self::describe_configs::{describe_configs, encode_descriptions};
pub(crate) use self::reassignments::{alter_reassignments, list_reassignments};
