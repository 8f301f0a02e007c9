//! A worker that polls and acks, as over HTTP.

use std::collections::BTreeMap;

use fastrand::Rng;
use lowwater_broker::{Chunk, Poll, ReadOptions, Start};

use super::{TOPIC, content, lows, partitions};
use crate::Node;
use crate::promise::Promise;
use crate::verdict::Verdict;

/// False if there was nothing to take.
pub(super) async fn poll(
    group: &'static str,
    node: &Node,
    promise: &mut Promise,
    rng: &mut Rng,
) -> Verdict<bool> {
    if !promise.is_subscribed(group) {
        promise.subscribing(group, &lows(node)?, node.now());
        node.subscribe(group, &[TOPIC.into()], Start::Earliest).await?;
        promise.subscribed(group);
    }
    let options = ReadOptions { max_records: rng.usize(1..20), ..ReadOptions::default() };
    let delivery = node.poll(group, Poll { options, ..Poll::default() }).await?;
    let mut commits = Vec::new();
    for info in partitions(node)? {
        let (index, partition) = (info.partition, info.partition as usize);
        let chunks = delivery.chunks.iter().filter(|chunk| chunk.partition == index);
        let given = BTreeMap::from_iter(chunks.flat_map(Chunk::records).map(content));
        let gaps = delivery.gaps.iter().filter(|gap| gap.partition == index);
        let gaps = Vec::from_iter(
            gaps.flat_map(|gap| (gap.from.0..gap.to.0).map(|at| (at, gap.reason.name()))),
        );
        promise.polled(group, partition, &given, &gaps, node.now())?;
        let last = given.keys().chain(gaps.iter().map(|(at, _)| at)).max();
        commits.extend(last.map(|last| (partition, [last + 1, info.high.0])));
        if delivery.receipt.is_none() {
            promise.caught_up(group, partition)?;
        }
    }
    let Some(receipt) = delivery.receipt else { return Ok(false) };
    if rng.u8(..6) == 0 {
        node.groups().release(group, receipt)?;
        return Ok(true);
    }
    let sent_at = node.now();
    node.ack(group, receipt).await?;
    for (partition, offsets) in commits {
        promise.committed(group, partition, offsets, Some(sent_at), node.now())?;
    }
    Ok(true)
}
