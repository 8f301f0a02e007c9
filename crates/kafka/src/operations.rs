//! A user's rights as "authorized operations": bits, numbered by Kafka's codes for them.

use lowwater_access::{Resource, Right};
use lowwater_broker::Broker;

const READ: i32 = 1 << 3;
const WRITE: i32 = 1 << 4;
const CREATE: i32 = 1 << 5;
const DELETE: i32 = 1 << 6;
const ALTER: i32 = 1 << 7;
const DESCRIBE: i32 = 1 << 8;
const CLUSTER_ACTION: i32 = 1 << 9;
const DESCRIBE_CONFIGS: i32 = 1 << 10;
const ALTER_CONFIGS: i32 = 1 << 11;
const IDEMPOTENT_WRITE: i32 = 1 << 12;

fn when(is_allowed: bool, operations: i32) -> i32 {
    if is_allowed { operations } else { 0 }
}

pub(crate) fn on_topic(broker: &Broker, name: &str) -> i32 {
    let may = |right: Option<Right>| broker.user().may(right, Resource::Topic, name);
    when(may(None), DESCRIBE | DESCRIBE_CONFIGS)
        | when(may(Some(Right::Read)), READ)
        | when(may(Some(Right::Write)), WRITE)
        | when(may(Some(Right::Admin)), CREATE | DELETE | ALTER | ALTER_CONFIGS)
}

pub(crate) fn on_group(broker: &Broker, name: &str) -> i32 {
    let may = |right: Option<Right>| broker.user().may(right, Resource::Group, name);
    when(may(None), DESCRIBE)
        | when(may(Some(Right::Read)), READ)
        | when(may(Some(Right::Admin)), DELETE)
}

pub(crate) fn on_cluster(broker: &Broker) -> i32 {
    let admins = CREATE | ALTER | DESCRIBE | CLUSTER_ACTION | DESCRIBE_CONFIGS | ALTER_CONFIGS;
    when(broker.user().authorize_admin().is_ok(), admins)
        | when(broker.user().may_produce(), IDEMPOTENT_WRITE)
}
