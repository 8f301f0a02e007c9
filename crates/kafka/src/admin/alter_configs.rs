//! AlterConfigs, which replaces all of Kafka's settings of a topic, and IncrementalAlterConfigs.

use std::collections::BTreeMap;

use kafka_protocol::messages::{
    AlterConfigsRequest, AlterConfigsResponse, IncrementalAlterConfigsRequest,
    IncrementalAlterConfigsResponse, alter_configs_request as whole, alter_configs_response,
    incremental_alter_configs_request as incremental, incremental_alter_configs_response,
};
use lowwater_broker::{Action, Change, Edit};
use lowwater_retention::check_name;

use super::items::{
    BROKER_RESOURCE, TOPIC_RESOURCE, by_name, carry_out, invalid, once_each, required,
    unknown_resource,
};
use super::settings::kafka_names;
use crate::Context;
use crate::error::Failure;

fn check_is_topic(kind: i8) -> Result<(), Failure> {
    match kind {
        TOPIC_RESOURCE => Ok(()),
        BROKER_RESOURCE => {
            Err(invalid("a broker's settings are fixed while it runs; restart it with --set"))
        }
        _ => Err(unknown_resource(kind)),
    }
}

async fn replace(
    cx: &Context,
    resource: &whole::AlterConfigsResource,
    validate_only: bool,
) -> Result<(), Failure> {
    check_is_topic(resource.resource_type)?;
    let edit = |it: &whole::AlterableConfig| {
        Ok(it.value.as_ref().map_or(Edit::Reset, |value| Edit::Set(value.to_string())))
    };
    let mut edits = by_name(resource.configs.iter().map(|it| (&it.name, edit(it))))?;
    // A Kafka tool does not know of lowwater's own settings, so leaving one out does not reset it.
    for name in kafka_names() {
        edits.entry(name.to_owned()).or_insert(Edit::Reset);
    }
    apply(cx, &resource.resource_name, edits, validate_only).await
}

async fn apply(
    cx: &Context,
    topic: &str,
    mut edits: BTreeMap<String, Edit>,
    validate_only: bool,
) -> Result<(), Failure> {
    // As in Kafka. MirrorMaker resets each setting of its source that has no value of its own.
    edits.retain(|name, edit| *edit != Edit::Reset || check_name(name).is_ok());
    let change = Change { action: Action::Alter, partitions: None, settings: edits };
    carry_out(cx, topic, change, validate_only).await.map(drop)
}

pub(crate) async fn alter_configs(
    cx: &Context,
    request: AlterConfigsRequest,
) -> AlterConfigsResponse {
    let mut response = AlterConfigsResponse::default();
    let resources = once_each(request.resources, |it| (it.resource_type, it.resource_name.clone()));
    for (resource, mut result) in resources {
        if result.is_ok() {
            result = replace(cx, &resource, request.validate_only).await;
        }
        let mut slot = alter_configs_response::AlterConfigsResourceResponse::default()
            .with_resource_type(resource.resource_type)
            .with_resource_name(resource.resource_name);
        (slot.error_code, slot.error_message) = Failure::fields(result);
        response.responses.push(slot);
    }
    response
}

fn as_edit(config: &incremental::AlterableConfig) -> Result<Edit, Failure> {
    let value = || required(&config.name, config.value.as_ref());
    match config.config_operation {
        0 => value().map(Edit::Set),
        1 => Ok(Edit::Reset),
        2 => value().map(Edit::Append),
        3 => value().map(Edit::Subtract),
        other => Err(invalid(format!("operation {other} is not set, delete, append or subtract"))),
    }
}

async fn edit(
    cx: &Context,
    resource: &incremental::AlterConfigsResource,
    validate_only: bool,
) -> Result<(), Failure> {
    check_is_topic(resource.resource_type)?;
    let edits = by_name(resource.configs.iter().map(|it| (&it.name, as_edit(it))))?;
    apply(cx, &resource.resource_name, edits, validate_only).await
}

pub(crate) async fn incremental_alter_configs(
    cx: &Context,
    request: IncrementalAlterConfigsRequest,
) -> IncrementalAlterConfigsResponse {
    let mut response = IncrementalAlterConfigsResponse::default();
    let resources = once_each(request.resources, |it| (it.resource_type, it.resource_name.clone()));
    for (resource, mut result) in resources {
        if result.is_ok() {
            result = edit(cx, &resource, request.validate_only).await;
        }
        let mut slot = incremental_alter_configs_response::AlterConfigsResourceResponse::default()
            .with_resource_type(resource.resource_type)
            .with_resource_name(resource.resource_name);
        (slot.error_code, slot.error_message) = Failure::fields(result);
        response.responses.push(slot);
    }
    response
}
