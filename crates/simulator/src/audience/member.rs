//! A Kafka consumer that is its group's only member, and reads only committed records.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::*;
use lowwater_coordinator::{Joined, MemberError, Sync};
use lowwater_record::{BatchHeader, decode_shared};

use super::{TOPIC, audit, content, lows, partitions};
use crate::promise::{Content, PARTITIONS, Promise};
use crate::verdict::{Stop, Verdict};
use crate::{Node, caller, consumer};

/// The second commits only in the first partition.
pub(super) const GROUPS: [&str; 2] = ["members", "slow-members"];
/// No run writes this many records.
const FAR_PAST_THE_END: u64 = 1 << 20;

fn stop(node: &Node, error: Error) -> Stop {
    match error {
        // That is all that a member is told when its group cannot be saved.
        Error::Group(GroupError::Member(MemberError::Unavailable)) => Error::Overloaded.into(),
        // A cluster may take longer than a rebalance allows, and its coordinator may change.
        Error::Group(GroupError::Member(
            MemberError::UnknownMember
            | MemberError::RebalanceInProgress
            | MemberError::IllegalGeneration,
        )) if !node.is_alone() => Error::Overloaded.into(),
        Error::Group(error) => Stop::Broken(format!("a member is refused: {error}")),
        error => error.into(),
    }
}

/// The committed records from `from` on, and where the next fetch begins.
fn decode(Fetched { mut bytes, aborted, .. }: Fetched, from: u64) -> (BTreeMap<u64, Content>, u64) {
    let (mut given, mut next_offset) = (BTreeMap::new(), from);
    while !bytes.is_empty() {
        let header = BatchHeader::parse(&bytes).expect("a fetch gives whole batches");
        let batch = bytes.split_to(header.size);
        next_offset = header.next_offset().0;
        if !header.is_control && !aborted.iter().any(|it| it.covers(&header)) {
            let records = decode_shared(batch, 1 << 20).expect("a fetch gives sound batches");
            given.extend(records.iter().map(content).filter(|(offset, _)| *offset >= from));
        }
    }
    (given, next_offset)
}

#[derive(Clone)]
pub(super) struct Member {
    group: &'static str,
    joined: Option<Joined>,
    /// With none, it starts from the earliest offset.
    positions: [Option<u64>; PARTITIONS],
}

impl Member {
    pub(super) fn new(group: &'static str) -> Self {
        Self { group, joined: None, positions: Default::default() }
    }

    fn session(&self, node: &Node) -> Option<&Joined> {
        self.joined.as_ref().filter(|it| node.groups().heartbeat(self.group, caller(it)).is_ok())
    }

    /// A member subscribes by name, so it need do nothing to be owed the new topic's records.
    pub(super) fn meet_new_topic(&mut self, node: &Node, promise: &mut Promise) {
        self.positions = Default::default();
        promise.subscribing(self.group, &[], node.now());
        if self.session(node).is_some() {
            promise.subscribed(self.group);
            promise.cases.insert("a member that outlives its topic");
        }
    }

    async fn join(&mut self, node: &Node, promise: &mut Promise) -> Verdict<Joined> {
        if let Some(joined) = self.session(node) {
            return Ok(joined.clone());
        }
        let mut join = consumer(&[TOPIC]);
        join.profile.session_timeout = Duration::from_secs(30 * 60);
        // A member whose join got no answer may still be there, and is waited for.
        join.profile.rebalance_timeout =
            Duration::from_millis(if node.is_alone() { 100 } else { 400 });
        let joined = node.groups().join(self.group, join).await.map_err(|it| stop(node, it))?;
        let assignments = [(&*joined.member_id, &b"all"[..])].into();
        let sync =
            Sync { caller: caller(&joined), protocol_type: None, protocol: None, assignments };
        node.groups().sync(self.group, sync).await.map_err(|it| stop(node, it))?;
        promise.subscribed(self.group);
        Ok(self.joined.insert(joined).clone())
    }

    /// Returns where it then stands, unless it was at the end.
    async fn fetch(
        &mut self,
        node: &Node,
        promise: &mut Promise,
        partition: usize,
        max_bytes: usize,
    ) -> Verdict<Option<u64>> {
        let (wait, isolation) = (Duration::ZERO, Isolation::ReadCommitted);
        let options = FetchOptions { min_bytes: 0, max_bytes, wait, isolation };
        loop {
            let from = self.positions[partition].unwrap_or(lows(node)?[partition]);
            let part = FetchPart::new(
                &*node.topics().get(TOPIC)?,
                partition as u32,
                Offset(from),
                max_bytes,
            )?;
            let (given, next_offset) = match node.reads().fetch(vec![part], options).await.remove(0)
            {
                Err(Error::Consume(ConsumeError::OffsetExpired { low, reason, .. })) => {
                    promise.expired(self.group, partition, from..low.0, reason, node.now())?;
                    self.positions[partition] = None;
                    continue;
                }
                fetched => decode(fetched?, from),
            };
            // Whatever lies below an offset that it starts from is missing too.
            let passed = self.positions[partition].unwrap_or(0)..next_offset;
            promise.fetched(self.group, partition, passed, &given)?;
            self.positions[partition] = Some(next_offset);
            if next_offset == from {
                promise.caught_up(self.group, partition)?;
            }
            return Ok((next_offset > from).then_some(next_offset));
        }
    }

    async fn commit(
        &mut self,
        node: &Node,
        promise: &mut Promise,
        partition: usize,
        offset: u64,
    ) -> Verdict {
        let joined = self.join(node, promise).await?;
        // A commit clears the count of what the member has passed, so that is read first.
        audit(node, promise).await?;
        let commit = Commit::new(TOPIC, partition as u32, Offset(offset));
        let (sent_at, high) = (node.now(), partitions(node)?[partition].high.0);
        node.commit_as(self.group, caller(&joined), vec![commit])
            .await
            .remove(0)
            .map_err(|it| stop(node, it))?;
        promise.committed(self.group, partition, [offset, high], Some(sent_at), node.now())
    }

    /// As a consumer does that has not heard that its topic was made again.
    pub(super) async fn commit_old_position(
        &mut self,
        node: &Node,
        promise: &mut Promise,
    ) -> Verdict {
        self.commit(node, promise, 0, FAR_PAST_THE_END).await?;
        promise.cases.insert("a commit past the end of a new topic");
        Ok(())
    }

    pub(super) async fn step(
        &mut self,
        node: &Node,
        promise: &mut Promise,
        rng: &mut Rng,
    ) -> Verdict {
        let (joined, count) = (self.join(node, promise).await?, partitions(node)?.len());
        match rng.u8(..12) {
            0 => {
                self.joined = None;
                node.groups()
                    .leave(self.group, &[caller(&joined).identity])
                    .await
                    .map_err(|it| stop(node, it))?;
            }
            1 => self.commit(node, promise, 0, FAR_PAST_THE_END).await?,
            _ => {
                for partition in 0..count {
                    let position = self.fetch(node, promise, partition, rng.usize(1..3000)).await?;
                    let commits = (partition == 0 || self.group == GROUPS[0]) && rng.u8(..4) > 0;
                    if let Some(offset) = position.filter(|_| commits) {
                        self.commit(node, promise, partition, offset).await?;
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) async fn read_to_end(&mut self, node: &Node, promise: &mut Promise) -> Verdict {
        self.join(node, promise).await?;
        for partition in 0..partitions(node)?.len() {
            while self.fetch(node, promise, partition, 1 << 20).await?.is_some() {}
        }
        Ok(())
    }
}
