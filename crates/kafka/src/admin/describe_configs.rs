//! DescribeConfigs. It lists defaults too, since admin tools show nothing else.

use bytes::BufMut;
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use kafka_protocol::messages::describe_configs_response::{
    DescribeConfigsResourceResult as Entry, DescribeConfigsResult, DescribeConfigsSynonym,
};
use kafka_protocol::messages::{DescribeConfigsRequest, DescribeConfigsResponse};
use kafka_protocol::protocol::HeaderVersion;
use lowwater_broker::{Described, Error, Scope, Settings, Source};
use lowwater_retention::{Kind, Overrides};

use super::items::{BROKER_RESOURCE, TOPIC_RESOURCE, invalid, once_each, unknown_resource};
use super::settings::{broker_name, is_refused_by_kafka};
use crate::Context;
use crate::cluster::replication_factor;
use crate::error::{Failure, Fault};
use crate::reply::{Pieces, Reply, put_length};

pub(super) fn source_code(source: Source) -> i8 {
    match source {
        Source::Topic => 1,
        Source::Broker => 4,
        Source::BuiltIn => 5,
    }
}

fn type_code(kind: Kind) -> i8 {
    match kind {
        Kind::Boolean => 1,
        Kind::Word => 2,
        Kind::Duration | Kind::Bytes | Kind::Count => 5,
        Kind::Ratio => 6,
        Kind::List => 7,
    }
}

/// A setting whose values are `layers`, the first being in force.
fn entry(name: &'static str, kind: Kind, layers: Vec<(Source, String)>) -> Entry {
    let synonym = |(source, value): (Source, String)| {
        DescribeConfigsSynonym::default()
            .with_name(if source == Source::Topic { name } else { broker_name(name) }.into())
            .with_value(Some(value.into()))
            .with_source(source_code(source))
    };
    let synonyms = Vec::from_iter(layers.into_iter().map(synonym));
    Entry::default()
        .with_name(name.into())
        .with_value(synonyms[0].value.clone())
        .with_config_source(synonyms[0].source)
        .with_config_type(type_code(kind))
        .with_documentation(None)
        .with_synonyms(synonyms)
}

fn topic_entries(cx: &Context, overrides: &Overrides) -> Vec<Entry> {
    let describe = |Described { setting, layers }| {
        let given = overrides.get(setting.name).map(String::as_str);
        entry(setting.name, setting.kind, layers)
            .with_read_only(is_refused_by_kafka(setting.name, given))
            .with_documentation(Some(setting.description.into()))
    };
    cx.broker.topics().describe_settings(overrides).into_iter().map(describe).collect()
}

fn broker_entries(cx: &Context) -> Vec<Entry> {
    let plain = |name, layers: Vec<(Source, String)>| {
        let kind = match layers[0].1.as_str() {
            "true" | "false" => Kind::Boolean,
            value if value.parse::<i64>().is_ok() => Kind::Count,
            _ => Kind::Word,
        };
        entry(name, kind, layers)
    };
    let (node, defaults) = (&cx.node, Settings::default());
    let host =
        if node.host.contains(':') { format!("[{}]", node.host) } else { node.host.to_string() };
    let protocol = match (cx.broker.access().requires_sign_in(), cx.options.tls.is_some()) {
        (false, false) => "PLAINTEXT",
        (false, true) => "SSL",
        (true, false) => "SASL_PLAINTEXT",
        (true, true) => "SASL_SSL",
    };
    let facts = [
        ("node.id", node.id.to_string()),
        ("broker.id", node.id.to_string()),
        ("advertised.listeners", format!("{protocol}://{host}:{}", node.port)),
        ("log.dirs", cx.options.log_dir.clone()),
        ("default.replication.factor", replication_factor(cx).to_string()),
        ("delete.topic.enable", "true".to_owned()),
        ("socket.request.max.bytes", cx.options.limits.request_bytes.to_string()),
        ("connections.max.idle.ms", cx.options.limits.idle_timeout.as_millis().to_string()),
    ];
    let facts = facts.into_iter().map(|(name, value)| plain(name, vec![(Source::Broker, value)]));
    let pairs = cx.broker.settings().entries().zip(defaults.entries());
    let own = pairs.map(|((name, value), (_, default))| {
        let given = (value != default).then_some((Source::Broker, value));
        plain(name, given.into_iter().chain([(Source::BuiltIn, default)]).collect())
    });
    let topic_defaults = topic_entries(cx, &Overrides::new()).into_iter().map(|entry| {
        let name = entry.synonyms[0].name.clone();
        entry.with_name(name)
    });
    facts.chain(own).chain(topic_defaults).map(|entry| entry.with_read_only(true)).collect()
}

fn entries(cx: &Context, resource: &DescribeConfigsResource) -> Result<Vec<Entry>, Failure> {
    let name = resource.resource_name.as_str();
    if resource.resource_type == BROKER_RESOURCE {
        cx.broker.user().authorize_admin()?;
    }
    match resource.resource_type {
        TOPIC_RESOURCE => Ok(topic_entries(cx, cx.broker.topics().get(name)?.overrides())),
        // This asks for what was set for all brokers while they ran, which is nothing.
        BROKER_RESOURCE if name.is_empty() => Ok(Vec::new()),
        BROKER_RESOURCE if name == cx.node.id.to_string() => Ok(broker_entries(cx)),
        BROKER_RESOURCE if replication_factor(cx) > 1 => {
            Err(invalid(format!("this is broker {}; ask each broker about itself", cx.node.id)))
        }
        BROKER_RESOURCE => Err(invalid(format!("the only broker is {}; ask for it", cx.node.id))),
        kind => Err(unknown_resource(kind)),
    }
}

/// What is to be described. Settings take six times the memory before they are encoded, so each
/// resource is described only as it is written.
pub(crate) struct Descriptions {
    cx: Context,
    request: DescribeConfigsRequest,
    caught_up: Result<(), Error>,
}

pub(crate) async fn describe_configs(
    cx: &Context,
    mut request: DescribeConfigsRequest,
) -> Descriptions {
    let is_about_topics = request.resources.iter().any(|it| it.resource_type == TOPIC_RESOURCE);
    let caught_up = if is_about_topics { cx.broker.catch_up(Scope::Catalog).await } else { Ok(()) };
    // Each is described once, so that a small request cannot ask for a vast reply.
    let resources = once_each(request.resources, |it| (it.resource_type, it.resource_name.clone()));
    request.resources = resources.into_iter().map(|(resource, _)| resource).collect();
    Descriptions { cx: cx.clone(), request, caught_up }
}

impl Descriptions {
    fn of(&self, resource: &DescribeConfigsResource) -> DescribeConfigsResult {
        let Self { cx, request, caught_up } = self;
        let mut slot = DescribeConfigsResult::default();
        let described = match caught_up {
            Err(error) if resource.resource_type == TOPIC_RESOURCE => Err(error.clone().into()),
            _ => entries(cx, resource).map(|entries| slot.configs = entries),
        };
        (slot.error_code, slot.error_message) = Failure::fields(described);
        if let Some(names) = resource.configuration_keys.as_ref().filter(|names| !names.is_empty())
        {
            slot.configs.retain(|entry| names.contains(&entry.name));
        }
        for entry in &mut slot.configs {
            if !request.include_synonyms {
                entry.synonyms = Vec::new();
            }
            entry.documentation.take_if(|_| !request.include_documentation);
        }
        slot.with_resource_type(resource.resource_type)
            .with_resource_name(resource.resource_name.clone())
    }
}

/// Writes a [`DescribeConfigsResponse`].
pub(crate) fn encode_descriptions(all: &Descriptions, version: i16) -> Result<Reply, Fault> {
    let is_flexible = DescribeConfigsResponse::header_version(version) >= 1;
    let (mut body, resources) = (Pieces::default(), &all.request.resources);
    body.tail.put_i32(0); // No throttling.
    put_length(&mut body.tail, Some(resources.len()), 4, is_flexible);
    resources.iter().try_for_each(|resource| body.encode(&all.of(resource), version))?;
    if is_flexible {
        body.tail.put_u8(0); // No tagged fields.
    }
    Ok(Reply { is_flexible, body })
}
