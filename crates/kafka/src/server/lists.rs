//! Answers the calls whose replies grow with what the broker stores, within the memory budget.

use bytes::{Buf, Bytes};
use kafka_protocol::messages::{ApiKey, MetadataRequest};
use lowwater_broker::FREE_BYTES;

use crate::Context;
use crate::calls::Call;
use crate::reply::Reply;
use crate::request::{Answer, Handle, decode};

/// A request that names more things than this is likely to have a long reply.
const NARROW_ELEMENTS: usize = 100;

/// Whether a request with so many array elements asks for much. One with none asks for all.
fn is_broad(key: ApiKey, version: i16, body: &Bytes, elements: usize) -> bool {
    match (key, elements) {
        // An empty list asks only for the brokers, as every client does when it starts.
        (ApiKey::Metadata, 0) if version > 0 => {
            decode::<MetadataRequest>(body.clone(), version).is_ok_and(|it| it.topics.is_none())
        }
        // It names its one group outside any array, and may wait for other nodes.
        (ApiKey::OffsetFetch, 0) => false,
        (_, elements) => !(1..=NARROW_ELEMENTS).contains(&elements),
    }
}

pub(super) fn start(
    call: &'static Call,
    handle: Handle,
    cx: Context,
    body: Bytes,
    elements: usize,
) -> Answer {
    Box::pin(async move {
        let is_broad = is_broad(call.key, cx.version, &body, elements);
        let build = || call.dispatch.start(call.key, handle, cx.clone(), body.clone());
        let bytes_of = |reply: &Option<Reply>| reply.as_ref().map_or(0, |it| it.body.remaining());
        let budget = cx.broker.budget();
        let lists = if call.key == ApiKey::Metadata { &budget.metadata } else { &budget.lists };
        let (mut reply, charge) = lists.build(is_broad, build, bytes_of).await?;
        if let Some(reply) = reply.as_mut().filter(|it| it.body.remaining() > FREE_BYTES) {
            reply.charge_to(budget, charge);
            reply.body.owed_to = Some(lists.clone());
        }
        Ok(reply)
    })
}
