//! Explains, previews, runs and pauses retention, and trims by hand.

use std::sync::Arc;

use axum::response::Response;
use lowwater_api as api;
use lowwater_api::requests;
use lowwater_api::requests::fields;
use lowwater_broker::PartitionRetention;
use lowwater_retention::{Backlog, Hold, Holder, Reader, TopicConfig};

use super::topics::read_changes;
use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::openapi::Operation;
use crate::problem::Result;
use crate::request::json::{self, Value};
use crate::request::{Input, NoQuery, Payload, Segments};
use crate::{listing, reply};

/// The settings that an explanation shows, besides those named `retention.*`.
const CLEANUP_SETTINGS: [&str; 5] = [
    "cleanup.policy",
    "delete.retention.ms",
    "min.compaction.lag.ms",
    "max.compaction.lag.ms",
    "min.cleanable.dirty.ratio",
];

fn explain_topic(
    topic: &str,
    lowwater_broker::Explanation { config, is_paused, partitions }: &lowwater_broker::Explanation,
) -> api::Explanation {
    let is_shown = |name: &str| name.starts_with("retention.") || CLEANUP_SETTINGS.contains(&name);
    let shown = config.entries().filter(|(name, _)| is_shown(name));
    api::Explanation {
        topic: topic.into(),
        paused: *is_paused,
        config: api::Config(shown.map(|(name, value)| (name.into(), value)).collect()),
        partitions: partitions.iter().map(|it| explain_partition(it, config)).collect(),
    }
}

fn explain_partition(
    retention: &PartitionRetention,
    config: &TopicConfig,
) -> api::PartitionExplanation {
    let PartitionRetention { partition, log, plan, would_lose, room_bytes, compaction } = retention;
    let oldest = log.segments.iter().find(|span| span.next_offset > log.low);
    let groups = log.holds.readers.iter().zip(would_lose);
    let groups = groups.map(|(it, would_lose)| explain_group(it, *would_lose, config));
    api::PartitionExplanation {
        partition: *partition,
        low_water_mark: log.low.0,
        high_water_mark: log.high.0,
        bytes: log.bytes(),
        segments: log.segments.len() as u64,
        oldest_appended_at: oldest.map(|span| span.first_appended_at.0),
        wanted: retention
            .wanted()
            .map(|cut| api::Wanted { offset: cut.offset.0, by: cut.by.name().into() }),
        held_by: plan.held_by.as_ref().map(describe_held_by),
        held_bytes: plan.held_bytes,
        next_low_water_mark: plan.mark.0,
        reclaimable_bytes: plan.reclaimable_bytes,
        room_bytes: *room_bytes,
        groups: groups.collect(),
        compaction: compaction.as_ref().map(|status| api::Compaction {
            clean_until: status.clean_until.0,
            due: status.is_due,
            error: status.fault.as_deref().map(Into::into),
        }),
    }
}

fn describe_held_by(Hold { offset, holder }: &Hold) -> api::HeldBy {
    match holder {
        &Holder::Transaction { producer_id } => {
            api::HeldBy::Transaction { producer_id, offset: offset.0 }
        }
        Holder::Group(reader) => api::HeldBy::Group {
            group: reader.group.to_string(),
            offset: offset.0,
            since: stalled_since(reader),
        },
    }
}

fn explain_group(reader: &Reader, would_lose: u64, config: &TopicConfig) -> api::GroupExplanation {
    let Backlog { lag, lost } = reader.backlog;
    api::GroupExplanation {
        group: reader.group.to_string(),
        offset: reader.offset.0,
        lag,
        lost,
        would_lose,
        state: reader.standing(config).name().into(),
        stalled_since: stalled_since(reader),
        idle_in_ms: reader.idle_in(config).map(|time| time.as_millis() as u64),
    }
}

fn stalled_since(reader: &Reader) -> Option<i64> {
    reader.stall.map(|stall| stall.since.0)
}

pub fn operations() -> Vec<Operation> {
    vec![
        Operation::get("/v1/topics/{topic}/retention", Class::Read(Sees::Topic), explain, |spec| {
            spec.named("explainRetention", "Show what is kept, and who holds it")
                .json::<api::Explanation>(200, "The explanation.")
        }),
        Operation::post(
            "/v1/topics/{topic}/retention/preview",
            Class::Read(Sees::Topic),
            preview,
            |spec| {
                spec.named("previewRetention", "Try other settings, changing nothing")
                    .optional_body::<requests::Preview>()
                    .json::<api::Explanation>(200, "The explanation under those settings.")
            },
        ),
        Operation::post(
            "/v1/topics/{topic}/retention/run",
            Class::Coordinated(Sees::Topic),
            run,
            |spec| {
                spec.named("runRetention", "Apply retention and compaction now")
                    .optional_body::<requests::NoFields>()
                    .json::<api::Explanation>(200, "The explanation, when done.")
                    .problems(&[409])
            },
        ),
        Operation::post(
            "/v1/topics/{topic}/partitions/{partition}/trim",
            Class::Coordinated(Sees::Topic),
            trim,
            |spec| {
                spec.named("trim", "Raise a partition's low-water mark")
                    .body::<requests::Trim>()
                    .json::<api::Trimmed>(200, "Where the mark now is.")
                    .problems(&[409, 416])
            },
        ),
        Operation::get("/v1/retention", Class::Read(Sees::Catalog), state, |spec| {
            spec.named("describeRetention", "Show whether retention is paused")
                .json::<api::RetentionState>(200, "How it stands, on all topics.")
        }),
        Operation::post(
            "/v1/retention/pause",
            Class::Coordinated(Sees::Nothing),
            set_paused::<true>,
            |spec| {
                spec.named("pauseRetention", "Stop removing and compacting, on all topics")
                    .optional_body::<requests::NoFields>()
                    .json::<api::RetentionState>(200, "It is paused, across restarts too.")
            },
        ),
        Operation::post(
            "/v1/retention/resume",
            Class::Coordinated(Sees::Nothing),
            set_paused::<false>,
            |spec| {
                spec.named("resumeRetention", "End a pause, such as the one after a restore")
                    .optional_body::<requests::NoFields>()
                    .json::<api::RetentionState>(200, "The next check removes what is due.")
            },
        ),
    ]
}

async fn state(app: State, _: NoQuery) -> Response {
    reply::json(&api::RetentionState { paused: app.broker.retention().is_paused() })
}

async fn set_paused<const PAUSED: bool>(
    app: State,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    app.broker.user().authorize_admin()?;
    // Whoever names a topic here must not have all of them resumed.
    payload.parse(|body| json::document(body)?.fields([]).map(drop)).await?;
    app.broker.retention().pause(PAUSED).await?;
    Ok(reply::json(&api::RetentionState { paused: PAUSED }))
}

async fn explain(app: State, Segments(topic): Segments<String>, _: NoQuery) -> Result<Response> {
    listing::broad(&app.broker, move |broker| {
        Ok(render(&topic, &broker.retention().explain(&topic)?))
    })
    .await
}

async fn preview(
    app: State,
    Segments(topic): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let parsed = payload.parse(|body| {
        let fields::Preview { config } = json::document(body)?.read()?;
        Ok(config.read(read_changes)?.unwrap_or_default())
    });
    let (changes, _charge) = parsed.await?;
    listing::broad(&app.broker, move |broker| {
        Ok(render(&topic, &broker.retention().preview(&topic, &changes)?))
    })
    .await
}

async fn run(
    app: State,
    Segments(topic): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    // Whoever sends a preview's body here must not have data deleted under other settings.
    payload.parse(|body| json::document(body)?.fields([]).map(drop)).await?;
    let retention = Arc::new(app.broker.retention().run(&topic).await?);
    listing::broad(&app.broker, move |_| Ok(render(&topic, &retention))).await
}

async fn trim(
    app: State,
    Segments((topic, partition)): Segments<(String, String)>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let partition = Input::new("partition", partition).partition()?;
    let parsed = payload.parse(|body| {
        let fields::Trim { before, force } = json::document(body)?.read()?;
        Ok((before.required()?.number()?.offset()?, force.read(Value::boolean)?.unwrap_or(false)))
    });
    let ((before, is_forced), _charge) = parsed.await?;
    let low = app.broker.retention().trim(&topic, partition, before, is_forced).await?;
    Ok(reply::json(&api::Trimmed { low_water_mark: low.0 }))
}

fn render(topic: &str, retention: &lowwater_broker::Explanation) -> Vec<u8> {
    reply::to_line(&explain_topic(topic, retention))
}
