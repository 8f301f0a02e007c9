//! Lists a topic's segments, in a reply of bounded size.

use axum::http::Uri;
use axum::response::Response;
use lowwater_api as api;
use lowwater_broker::PartitionRetention;
use lowwater_retention::Span;

use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::openapi::Operation;
use crate::openapi::parameters::{query, whole};
use crate::problem::Result;
use crate::request::{Input, Segments, parameters};
use crate::{listing, reply};

const MAX_PARTITIONS: u32 = 100;
/// A partition with more segments than this has them listed in runs.
const MAX_RUNS: usize = 100;

fn describe_partition_segments(
    PartitionRetention { partition, log, .. }: &PartitionRetention,
) -> api::PartitionSegments {
    let runs = log.segments.chunks(log.segments.len().div_ceil(MAX_RUNS).max(1));
    api::PartitionSegments {
        partition: *partition,
        segments: runs.filter_map(describe_segment_run).collect(),
    }
}

fn describe_segment_run(spans: &[Span]) -> Option<api::SegmentRun> {
    let (first, last) = (spans.first()?, spans.last()?);
    Some(api::SegmentRun {
        base_offset: first.base_offset.0,
        next_offset: last.next_offset.0,
        bytes: spans.iter().map(|span| span.bytes).sum(),
        count: spans.len() as u64,
        first_appended_at: first.first_appended_at.0,
        last_appended_at: last.last_appended_at.0,
    })
}

pub fn operations() -> Vec<Operation> {
    vec![Operation::get("/v1/topics/{topic}/segments", Class::Read(Sees::Topic), list, |spec| {
        let limit = whole(1).examples([MAX_PARTITIONS]);
        spec.named("listSegments", "List the segments of a topic's partitions")
            .parameters([
                query("first_partition", whole(0), "The partition to begin with."),
                query("max_partitions", limit, "The most partitions to give."),
            ])
            .json::<api::SegmentList>(200, "The segments.")
    })]
}

async fn list(app: State, Segments(topic): Segments<String>, uri: Uri) -> Result<Response> {
    let [first, limit] = parameters(&uri, ["first_partition", "max_partitions"])?;
    let first = first.read(Input::partition)?.unwrap_or(0) as usize;
    let limit = limit.read(Input::count)?.unwrap_or(MAX_PARTITIONS).min(MAX_PARTITIONS) as usize;
    listing::broad(&app.broker, move |broker| {
        let all = broker.retention().explain(&topic)?.partitions;
        let mut rest = all.iter().skip(first);
        let partitions = rest.by_ref().take(limit).map(describe_partition_segments).collect();
        let next_partition = rest.next().map(|it| it.partition);
        Ok(reply::to_line(&api::SegmentList { topic: topic.clone(), partitions, next_partition }))
    })
    .await
}
