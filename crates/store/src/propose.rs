//! Proposing commands. All that is done before a log takes them is done here, for every kind of log:
//! they wait for room, get their time, and are encoded on the proposer's own thread.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use lowwater_retention::{Durability, TopicConfig};
use lowwater_state::{Command, Commands, Encoded, Outcome, Sender, ShardId, Shards, Stamp};
use tokio::sync::oneshot;

use crate::admission::{Claim, Intake};
use crate::{Store, StoreError};

/// How durable a command must be before it is applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// On disk.
    Sync,
    /// With the kernel. A sync follows in time, or at once if too many records are unsynced.
    Soon { within: Option<Duration>, max_records: Option<u64>, records: u64 },
    /// With the kernel.
    Lazy,
}

impl Urgency {
    /// What a topic asks for an append of this many records.
    pub fn of_append(config: &TopicConfig, records: u64) -> Self {
        match config.durability {
            Durability::Fsync => Self::Sync,
            Durability::Interval => Self::Soon {
                within: config.flush_interval,
                max_records: config.flush_messages,
                records,
            },
            Durability::Os => Self::Lazy,
        }
    }

    /// What two commands ask together.
    fn and(self, other: Self) -> Self {
        fn least<T: Ord>(a: Option<T>, b: Option<T>) -> Option<T> {
            a.into_iter().chain(b).min()
        }
        match (self, other) {
            (Self::Sync, _) | (_, Self::Sync) => Self::Sync,
            (Self::Lazy, either) | (either, Self::Lazy) => either,
            (
                Self::Soon { within, max_records, records },
                Self::Soon { within: also_within, max_records: also_max, records: more },
            ) => Self::Soon {
                within: least(within, also_within),
                max_records: least(max_records, also_max),
                records: records + more,
            },
        }
    }
}

/// A command on its way to a shard.
#[derive(Debug)]
pub struct Proposal {
    pub shard: ShardId,
    pub command: Command,
    pub urgency: Urgency,
}

impl Proposal {
    /// A command that is on disk before it is applied.
    pub fn new(shard: ShardId, command: Command) -> Self {
        Self { shard, command, urgency: Urgency::Sync }
    }
}

/// Where the outcomes of a [`Part`] go. It counts against the memory for proposals until it is dropped.
pub struct Reply {
    sender: oneshot::Sender<Result<Vec<Outcome>, StoreError>>,
    _claim: Claim,
}

impl Reply {
    /// A proposer may have stopped waiting. Its commands stand all the same.
    pub fn send(self, outcomes: Result<Vec<Outcome>, StoreError>) {
        _ = self.sender.send(outcomes);
    }
}

/// One submission's commands for one shard.
pub struct Part {
    pub shard: ShardId,
    pub commands: Commands,
    pub encoded: Encoded,
    /// If it is dropped unanswered, the proposer is told why the log has ended.
    pub reply: Reply,
}

/// The seam between the broker and whatever makes a shard's entries durable: the journal alone, or
/// Raft. Each sender on a node has its own.
pub trait ShardLog: Send + Sync {
    /// Whose commands it takes.
    fn sender(&self) -> Sender;

    /// Queues a submission, with a part for each of its shards. A shard applies the parts of one
    /// sender in the order in which they were queued, whether or not anyone waits.
    fn propose(&self, parts: Vec<Part>, urgency: Urgency) -> Result<(), StoreError>;

    /// Resolves once all that was queued before this call has been applied.
    fn barrier(&self) -> BoxFuture<'static, Result<(), StoreError>>;

    /// Resolves once this node has applied all that these shards had acknowledged, to anyone.
    fn catch_up<'a>(&'a self, shards: &'a [ShardId]) -> BoxFuture<'a, Result<(), StoreError>>;

    /// Whether others can be acknowledged what this node has yet to apply.
    fn may_lag(&self) -> bool;

    /// Gives up on all that waits for other nodes, and takes no more commands if there are any.
    fn resign(&self) {}

    /// Refuses once it takes no more commands.
    fn check_open(&self) -> Result<(), StoreError>;

    /// As [`Self::check_open`], and if any of these shards has taken a command from a successor.
    fn check_unopposed(&self, _: &Shards) -> Result<(), StoreError> {
        self.check_open()
    }
}

/// Gives commands to a [`ShardLog`]. Clones share it.
#[derive(Clone)]
pub struct Proposer {
    store: Arc<Store>,
    log: Arc<dyn ShardLog>,
}

type Answer = (ShardId, oneshot::Receiver<Result<Vec<Outcome>, StoreError>>);

impl Deref for Proposer {
    type Target = dyn ShardLog;

    fn deref(&self) -> &Self::Target {
        &*self.log
    }
}

impl Proposer {
    /// For a log whose entries are applied to the shards of `store`.
    pub fn new(store: Arc<Store>, log: Arc<dyn ShardLog>) -> Self {
        Self { store, log }
    }

    /// Whether it gives the coordinator's commands, and not only plain appends.
    pub fn is_coordinator(&self) -> bool {
        self.log.sender() == Sender::COORDINATOR
    }

    fn intake(&self) -> Intake {
        if self.is_coordinator() { Intake::Commands } else { Intake::Appends }
    }

    /// Queues commands once there is room, and returns what to await for an outcome of each.
    /// Nothing orders the commands of different shards.
    pub async fn submit(
        &self,
        proposals: Vec<Proposal>,
    ) -> Result<impl Future<Output = Result<Vec<Outcome>, StoreError>> + Send + use<>, StoreError>
    {
        // An entry that cannot be applied would stop every node, and again at each start.
        let checked = proposals.iter().try_for_each(|it| it.command.check());
        checked.map_err(|why| StoreError::Unsupported(why.into()))?;
        let brings_records = proposals.iter().any(|it| it.command.brings_records());
        self.store.shared.wait_for_room(self.intake(), brings_records).await?;

        let urgency = proposals.iter().map(|it| it.urgency).fold(Urgency::Lazy, Urgency::and);
        let (parts, mut answers, order) = self.encode(proposals);
        self.log.propose(parts, urgency)?;
        let log = self.log.clone();
        Ok(async move {
            let ended = |_| log.check_open().err().unwrap_or(StoreError::Closed);
            if let [(_, only)] = &mut answers[..] {
                return only.await.map_err(ended)?;
            }
            let mut by_shard = Vec::with_capacity(answers.len());
            for (shard, answer) in answers {
                by_shard.push((shard, answer.await.map_err(ended)??.into_iter()));
            }
            let next = |shard| by_shard.iter_mut().find(|it| it.0 == shard)?.1.next();
            Ok(order.into_iter().filter_map(next).collect())
        })
    }

    /// Also gives the shard of each proposal, by which the outcomes are put back in their order.
    fn encode(&self, proposals: Vec<Proposal>) -> (Vec<Part>, Vec<Answer>, Vec<ShardId>) {
        let mut now = self.store.now();
        // The coordinator's uptime is the cluster's, even while it stands still.
        now.is_current |= self.is_coordinator();
        let (stamp, mut by_shard) =
            (Stamp::from(now), Vec::<(ShardId, Commands)>::with_capacity(1));
        let order = proposals.iter().map(|it| it.shard).collect();
        for Proposal { shard, command, .. } in proposals {
            match by_shard.iter_mut().find(|it| it.0 == shard) {
                Some((_, commands)) => commands.push((stamp, command)),
                None => by_shard.push((shard, vec![(stamp, command)])),
            }
        }
        let part = |(shard, commands): (_, Commands)| {
            let (encoded, (sender, answer)) = (Encoded::new(&commands), oneshot::channel());
            let claim = self.store.shared.claim(self.intake(), encoded.bytes());
            let reply = Reply { sender, _claim: claim };
            (Part { shard, commands, encoded, reply }, (shard, answer))
        };
        let (parts, answers) = by_shard.into_iter().map(part).unzip();
        (parts, answers, order)
    }

    /// Has commands applied, and gives an outcome for each.
    pub async fn propose_all(&self, proposals: Vec<Proposal>) -> Result<Vec<Outcome>, StoreError> {
        if proposals.is_empty() { Ok(Vec::new()) } else { self.submit(proposals).await?.await }
    }

    /// Makes one command durable, and has it applied.
    pub async fn propose(&self, shard: ShardId, command: Command) -> Result<Outcome, StoreError> {
        Ok(self.propose_all(vec![Proposal::new(shard, command)]).await?.remove(0))
    }

    /// Gives every shard a command that none can refuse.
    pub async fn broadcast(&self, command: impl Fn() -> Command) -> Result<(), StoreError> {
        let proposals = ShardId::all().map(|shard| Proposal::new(shard, command())).collect();
        self.propose_all(proposals).await.map(drop)
    }

    /// A coordinator's first command. When this returns, no shard takes one from a predecessor,
    /// and this node keeps the time.
    pub async fn begin_epoch(&self) -> Result<(), StoreError> {
        let last_ran_at = self.store.last_ran_at;
        self.broadcast(|| Command::Start { last_ran_at }).await?;
        let recorded = self.store.shards().uptime();
        self.store.timekeeper().lead(recorded);
        Ok(())
    }
}
