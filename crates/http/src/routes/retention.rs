//! Explains, previews, runs and pauses retention, and trims by hand.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::response::Response;
use lowwater_broker::PartitionRetention;
use lowwater_retention::{Backlog, Hold, Holder, Reader, TopicConfig};
use serde::Serialize;
use utoipa::ToSchema;

use super::topics::read_changes;
use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::openapi::{Operation, requests};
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

#[derive(Serialize, ToSchema)]
struct Trimmed {
    low_water_mark: u64,
}

#[derive(Serialize, ToSchema)]
struct RetentionState {
    paused: bool,
}

#[derive(Serialize, ToSchema)]
struct Explanation<'a> {
    topic: &'a str,
    /// If so, nothing goes, and the partitions show what would go once retention is resumed.
    paused: bool,
    config: BTreeMap<&'static str, String>,
    partitions: Vec<PartitionExplanation<'a>>,
}

#[derive(Serialize, ToSchema)]
struct PartitionExplanation<'a> {
    partition: u32,
    low_water_mark: u64,
    high_water_mark: u64,
    bytes: u64,
    segments: usize,
    #[schema(required)]
    oldest_appended_at: Option<i64>,
    #[schema(required)]
    wanted: Option<Wanted>,
    #[schema(required)]
    held_by: Option<HeldBy<'a>>,
    held_bytes: u64,
    next_low_water_mark: u64,
    reclaimable_bytes: u64,
    /// Only under a size cap that rejects: what can be appended before it is reached.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    room_bytes: Option<u64>,
    groups: Vec<GroupExplanation<'a>>,
    #[schema(required)]
    compaction: Option<Compaction<'a>>,
}

/// Where the settings alone would put the low-water mark, and which setting.
#[derive(Serialize, ToSchema)]
struct Wanted {
    offset: u64,
    by: &'static str,
}

/// Who keeps the low-water mark from where it is wanted. Each kind has members of its own.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum HeldBy<'a> {
    Group { group: &'a str, offset: u64, since: Option<i64> },
    Transaction { producer_id: i64, offset: u64 },
}

#[derive(Serialize, ToSchema)]
struct GroupExplanation<'a> {
    group: &'a str,
    offset: u64,
    lag: u64,
    lost: u64,
    /// How many of its unread records a run would remove now by moving the mark.
    would_lose: u64,
    state: &'static str,
    #[schema(required)]
    stalled_since: Option<i64>,
    #[schema(required)]
    idle_in_ms: Option<u128>,
}

#[derive(Serialize, ToSchema)]
struct Compaction<'a> {
    clean_until: u64,
    due: bool,
    #[schema(required)]
    error: Option<&'a str>,
}

impl<'a> Explanation<'a> {
    fn of(
        topic: &'a str,
        lowwater_broker::Explanation { config, is_paused, partitions }: &'a lowwater_broker::Explanation,
    ) -> Self {
        let is_shown =
            |name: &str| name.starts_with("retention.") || CLEANUP_SETTINGS.contains(&name);
        Self {
            topic,
            paused: *is_paused,
            config: config.entries().filter(|(name, _)| is_shown(name)).collect(),
            partitions: partitions.iter().map(|it| PartitionExplanation::of(it, config)).collect(),
        }
    }
}

impl<'a> PartitionExplanation<'a> {
    fn of(retention: &'a PartitionRetention, config: &TopicConfig) -> Self {
        let PartitionRetention { partition, log, plan, would_lose, room_bytes, compaction } =
            retention;
        let oldest = log.segments.iter().find(|span| span.next_offset > log.low);
        let groups = log.holds.readers.iter().zip(would_lose);
        let groups = groups.map(|(it, would_lose)| GroupExplanation::of(it, *would_lose, config));
        Self {
            partition: *partition,
            low_water_mark: log.low.0,
            high_water_mark: log.high.0,
            bytes: log.bytes(),
            segments: log.segments.len(),
            oldest_appended_at: oldest.map(|span| span.first_appended_at.0),
            wanted: retention
                .wanted()
                .map(|cut| Wanted { offset: cut.offset.0, by: cut.by.name() }),
            held_by: plan.held_by.as_ref().map(HeldBy::of),
            held_bytes: plan.held_bytes,
            next_low_water_mark: plan.mark.0,
            reclaimable_bytes: plan.reclaimable_bytes,
            room_bytes: *room_bytes,
            groups: groups.collect(),
            compaction: compaction.as_ref().map(|status| Compaction {
                clean_until: status.clean_until.0,
                due: status.is_due,
                error: status.fault.as_deref(),
            }),
        }
    }
}

impl<'a> HeldBy<'a> {
    fn of(Hold { offset, holder }: &'a Hold) -> Self {
        match holder {
            &Holder::Transaction { producer_id } => {
                Self::Transaction { producer_id, offset: offset.0 }
            }
            Holder::Group(reader) => {
                Self::Group { group: &reader.group, offset: offset.0, since: stalled_since(reader) }
            }
        }
    }
}

impl<'a> GroupExplanation<'a> {
    fn of(reader: &'a Reader, would_lose: u64, config: &TopicConfig) -> Self {
        let Backlog { lag, lost } = reader.backlog;
        Self {
            group: &reader.group,
            offset: reader.offset.0,
            lag,
            lost,
            would_lose,
            state: reader.standing(config).name(),
            stalled_since: stalled_since(reader),
            idle_in_ms: reader.idle_in(config).map(|time| time.as_millis()),
        }
    }
}

fn stalled_since(reader: &Reader) -> Option<i64> {
    reader.stall.map(|stall| stall.since.0)
}

pub fn operations() -> Vec<Operation> {
    vec![
        Operation::get("/v1/topics/{topic}/retention", Class::Read(Sees::Topic), explain, |spec| {
            spec.named("explainRetention", "Show what is kept, and who holds it")
                .json::<Explanation>(200, "The explanation.")
        }),
        Operation::post(
            "/v1/topics/{topic}/retention/preview",
            Class::Read(Sees::Topic),
            preview,
            |spec| {
                spec.named("previewRetention", "Try other settings, changing nothing")
                    .optional_body::<requests::Preview>()
                    .json::<Explanation>(200, "The explanation under those settings.")
            },
        ),
        Operation::post(
            "/v1/topics/{topic}/retention/run",
            Class::Coordinated(Sees::Topic),
            run,
            |spec| {
                spec.named("runRetention", "Apply retention and compaction now")
                    .optional_body::<requests::NoFields>()
                    .json::<Explanation>(200, "The explanation, when done.")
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
                    .json::<Trimmed>(200, "Where the mark now is.")
                    .problems(&[409, 416])
            },
        ),
        Operation::get("/v1/retention", Class::Read(Sees::Catalog), state, |spec| {
            spec.named("describeRetention", "Show whether retention is paused")
                .json::<RetentionState>(200, "How it stands, on all topics.")
        }),
        Operation::post(
            "/v1/retention/pause",
            Class::Coordinated(Sees::Nothing),
            set_paused::<true>,
            |spec| {
                spec.named("pauseRetention", "Stop removing and compacting, on all topics")
                    .optional_body::<requests::NoFields>()
                    .json::<RetentionState>(200, "It is paused, across restarts too.")
            },
        ),
        Operation::post(
            "/v1/retention/resume",
            Class::Coordinated(Sees::Nothing),
            set_paused::<false>,
            |spec| {
                spec.named("resumeRetention", "End a pause, such as the one after a restore")
                    .optional_body::<requests::NoFields>()
                    .json::<RetentionState>(200, "The next check removes what is due.")
            },
        ),
    ]
}

async fn state(app: State, _: NoQuery) -> Response {
    reply::json(&RetentionState { paused: app.broker.retention().is_paused() })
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
    Ok(reply::json(&RetentionState { paused: PAUSED }))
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
        let [config] = json::document(body)?.fields(["config"])?;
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
        let [before, force] = json::document(body)?.fields(["before", "force"])?;
        Ok((before.required()?.number()?.offset()?, force.read(Value::boolean)?.unwrap_or(false)))
    });
    let ((before, is_forced), _charge) = parsed.await?;
    let low = app.broker.retention().trim(&topic, partition, before, is_forced).await?;
    Ok(reply::json(&Trimmed { low_water_mark: low.0 }))
}

fn render(topic: &str, retention: &lowwater_broker::Explanation) -> Vec<u8> {
    reply::to_line(&Explanation::of(topic, retention))
}
