//! The way from a proposer to each shard's leader, wherever that is.
//!
//! - A lane has one parcel under way, and all that queues up meanwhile shares the next. So commands
//!   are applied in the order in which they were given, across any change of leader.
//! - A parcel is sent until it is applied, and a shard takes it once.
//! - A node's own lanes fail what waits too long. A coordinator must know what became of every
//!   command, so its lanes fail all at once and for good, and its successor finds out.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lowwater_store::replica::{Parcel, Receipt, Sender, Tag};
use lowwater_store::{Command, Outcome, Proposal, ShardId, Shards, Stamp, StoreError};
use tokio::sync::{Notify, OwnedSemaphorePermit, RwLock, Semaphore, oneshot, watch};
use tokio::time::{Instant, sleep, timeout};

use crate::backlog::Backlog;
use crate::catch_up::PATIENCE;
use crate::group::{Group, leaderless};
use crate::node::Node;
use crate::unavailable;
use crate::wire::{Proposed, Request};

/// How long records wait for memory, and a parcel for a leader that seems well.
const LONGEST_WAIT: Duration = Duration::from_secs(20);
const LOOK_EVERY: Duration = Duration::from_millis(250);

type Reply = oneshot::Sender<Result<Vec<Outcome>, StoreError>>;

/// One submission's commands for one shard.
struct Share {
    commands: Vec<(Stamp, Command)>,
    reply: Reply,
    room: Option<Arc<OwnedSemaphorePermit>>,
}

#[derive(Default)]
struct Lane {
    backlog: Backlog<Share>,
    /// How many shares have been queued, and how many of those are done with.
    queued: AtomicU64,
    done: watch::Sender<u64>,
}

struct Lanes {
    node: Arc<Node>,
    sender: Sender,
    epoch: u64,
    by_shard: Vec<Lane>,
    /// For records on their way, a permit a kibibyte.
    room: Arc<Semaphore>,
    /// Read while a parcel is under way.
    sending: RwLock<()>,
    end: OnceLock<StoreError>,
    ended: Notify,
}

/// Gives commands to the shards of a cluster, as a node or as its coordinator. Clones share it.
#[derive(Clone)]
pub struct Proposer(Arc<Lanes>);

impl Proposer {
    pub(crate) fn start(node: &Arc<Node>, sender: Sender, epoch: u64) -> Self {
        let by_shard = ShardId::all().map(|_| Lane::default()).collect();
        let room = Arc::new(Semaphore::new(node.replica.memory_bytes().div_ceil(1024) as usize));
        let (sending, end, ended) = Default::default();
        let proposer = Self(Arc::new(Lanes {
            node: node.clone(),
            sender,
            epoch,
            by_shard,
            room,
            sending,
            end,
            ended,
        }));
        for shard in ShardId::all() {
            let proposer = proposer.clone();
            let replica = proposer.0.node.replica.clone();
            tokio::spawn(replica.supervise(async move {
                let why = tokio::select! {
                    why = proposer.ended() => why,
                    why = proposer.0.node.replica.store().ended() => why,
                    why = proposer.0.keep_sending(shard) => why,
                };
                proposer.end(why);
            }));
        }
        proposer
    }

    /// Queues commands, and returns what to await for their outcomes. Those for one shard are
    /// applied in order, after all that was queued for it before, whether or not anyone waits.
    pub async fn submit(
        &self,
        proposals: Vec<Proposal>,
    ) -> Result<impl Future<Output = Result<Vec<Outcome>, StoreError>> + Send + use<>, StoreError>
    {
        let lanes = self.0.clone();
        let room = lanes.admit(&proposals).await?;
        let mut now = lanes.node.replica.store().now();
        // The coordinator's uptime is the cluster's, even while it stands still.
        now.is_current |= lanes.is_coordinator();
        let (stamp, order) =
            (Stamp::from(now), Vec::from_iter(proposals.iter().map(|it| it.shard)));
        let mut shares = BTreeMap::<ShardId, Vec<_>>::new();
        proposals
            .into_iter()
            .for_each(|it| shares.entry(it.shard).or_default().push((stamp, it.command)));

        let mut answers = Vec::with_capacity(shares.len());
        for (shard, commands) in shares {
            let (lane, (reply, answer)) = (lanes.lane(shard), oneshot::channel());
            let bytes = commands.iter().map(|(_, command)| command.size()).sum();
            let admit = || self.check_open().map(|()| _ = lane.queued.fetch_add(1, SeqCst));
            lane.backlog.push(Share { commands, reply, room: room.clone() }, bytes, admit)?;
            answers.push((shard, answer));
        }
        Ok(async move {
            let mut outcomes = Vec::with_capacity(answers.len());
            for (shard, answer) in answers {
                let Ok(answer) = answer.await else { return Err(Self(lanes).ended().await) };
                outcomes.push((shard, answer?.into_iter()));
            }
            let next = |shard| outcomes.iter_mut().find(|it| it.0 == shard)?.1.next();
            Ok(order.into_iter().filter_map(next).collect())
        })
    }

    /// Resolves once all that was queued before this call has been applied.
    pub fn barrier(&self) -> impl Future<Output = Result<(), StoreError>> + Send + use<> {
        let queued = Vec::from_iter(self.0.by_shard.iter().map(|lane| lane.queued.load(SeqCst)));
        let this = self.clone();
        async move {
            let done = async {
                for (lane, queued) in this.0.by_shard.iter().zip(queued) {
                    _ = lane.done.subscribe().wait_for(|done| *done >= queued).await;
                }
            };
            tokio::select! {
                biased;
                why = this.ended() => Err(why),
                () = done => Ok(()),
            }
        }
    }

    /// Returns once no parcel is under way. None is sent until the result is dropped.
    pub(crate) async fn hold_back(&self) -> impl Send {
        self.0.sending.write().await
    }

    /// Refuses unless these shards have taken no command from a successor, and it has not ended.
    pub fn check_unopposed(&self, shards: &Shards) -> Result<(), StoreError> {
        let mut latest = shards.iter().filter_map(|(_, shard)| shard.latest(self.0.sender));
        if latest.any(|tag| tag.epoch > self.0.epoch) {
            return Err(unavailable("another node coordinates now"));
        }
        self.check_open()
    }

    /// Refuses once it has ended.
    pub fn check_open(&self) -> Result<(), StoreError> {
        self.0.end.get().cloned().map_or(Ok(()), Err)
    }

    /// Fails all that waits, and all that comes later.
    pub fn end(&self, why: StoreError) {
        _ = self.0.end.set(why);
        self.0.ended.notify_waiters();
        self.0.by_shard.iter().for_each(|lane| drop(lane.backlog.clear()));
    }

    /// Resolves when it has ended, and says why.
    pub async fn ended(&self) -> StoreError {
        loop {
            let ended = self.0.ended.notified();
            if let Err(why) = self.check_open() {
                return why;
            }
            ended.await;
        }
    }
}

impl Lanes {
    fn lane(&self, shard: ShardId) -> &Lane {
        &self.by_shard[usize::from(shard.0)]
    }

    /// Records wait for memory, and are refused while a node that is to hold them has no space.
    async fn admit(
        &self,
        proposals: &[Proposal],
    ) -> Result<Option<Arc<OwnedSemaphorePermit>>, StoreError> {
        let node = &self.node;
        node.group(ShardId::METADATA)?;
        node.require_version(proposals.iter().map(|it| it.command.version()).max().unwrap_or(0))?;
        let mut bytes = 0;
        for Proposal { shard, command, .. } in
            proposals.iter().filter(|it| it.command.brings_records())
        {
            if node.full_shards.load(Relaxed) & (1 << shard.0) != 0 {
                return Err(StoreError::DiskFull);
            }
            bytes += command.size() as u64;
        }
        if bytes == 0 {
            return Ok(None);
        }
        let permits = bytes.min(node.replica.memory_bytes()).div_ceil(1024) as u32;
        let room = match self.room.clone().try_acquire_many_owned(permits) {
            Ok(room) => Some(room),
            Err(_) => {
                let waited =
                    timeout(LONGEST_WAIT, self.room.clone().acquire_many_owned(permits)).await;
                waited.ok().and_then(Result::ok)
            }
        };
        Ok(Some(Arc::new(room.ok_or(StoreError::Overloaded)?)))
    }

    /// Returns only to say why the lanes must end.
    async fn keep_sending(&self, shard: ShardId) -> StoreError {
        let (lane, mut number) = (self.lane(shard), 0);
        loop {
            let shares = lane.backlog.take().await;
            let _sending = self.sending.read().await;
            number += 1;
            let tag = Tag { sender: self.sender, epoch: self.epoch, number };
            let count = shares.len() as u64;
            if let Err(why) = self.send(shard, tag, shares).await {
                return why;
            }
            lane.done.send_modify(|done| *done += count);
        }
    }

    async fn send(&self, shard: ShardId, tag: Tag, shares: Vec<Share>) -> Result<(), StoreError> {
        let (group, mut commands) = (self.node.group(shard)?, Vec::new());
        let unpack = |share: Share| {
            let count = share.commands.len();
            commands.extend(share.commands);
            (share.reply, count, share.room)
        };
        let mut waiters = Vec::from_iter(shares.into_iter().map(unpack));
        let parcel = Parcel::new(tag, &commands);
        drop(commands);

        let mut receipt = group.applier.await_receipt(tag);
        let mut delivery = pin!(self.deliver(group, &parcel));
        let (began, mut led_at) = (Instant::now(), Instant::now());
        let receipt = loop {
            tokio::select! {
                biased;
                receipt = &mut receipt => break receipt,
                why = &mut delivery => return self.fail(waiters.into_iter().map(|it| it.0), why),
                () = sleep(LOOK_EVERY) => {}
            }
            if self.node.working_leader(group).is_some() {
                led_at = Instant::now();
            }
            if led_at.elapsed() >= PATIENCE || began.elapsed() >= LONGEST_WAIT {
                let why = if led_at.elapsed() >= PATIENCE {
                    leaderless(shard)
                } else {
                    StoreError::Overloaded
                };
                let queued = self.lane(shard).backlog.clear();
                let count = queued.len() as u64;
                let replies =
                    waiters.drain(..).map(|it| it.0).chain(queued.into_iter().map(|it| it.reply));
                self.fail(replies, why)?;
                self.lane(shard).done.send_modify(|done| *done += count);
            }
        };

        match receipt {
            Ok(Receipt { outcomes: Some(outcomes), .. }) => {
                let mut outcomes = outcomes.into_iter();
                for (reply, count, _room) in waiters {
                    // A proposer may have stopped waiting. Its command stands all the same.
                    _ = reply.send(Ok(outcomes.by_ref().take(count).collect()));
                }
                Ok(())
            }
            Ok(_) if self.is_coordinator() => Err(unavailable("another node coordinates now")),
            Ok(_) => Err(self.node.replica.fail(
                "the cluster has seen a later start of this node; run only one process with its data",
            )),
            Err(_) => {
                let why = unavailable("this node fell behind, and has missed the outcome");
                self.fail(waiters.into_iter().map(|it| it.0), why)
            }
        }
    }

    fn is_coordinator(&self) -> bool {
        self.sender == Sender::COORDINATOR
    }

    /// A coordinator's waiters are told only once its lanes have ended.
    fn fail(
        &self,
        replies: impl Iterator<Item = Reply>,
        why: StoreError,
    ) -> Result<(), StoreError> {
        if self.is_coordinator() {
            return Err(why);
        }
        replies.for_each(|reply| _ = reply.send(Err(why.clone())));
        Ok(())
    }

    /// Has a leader commit the parcel. Returns only if that refuses it.
    async fn deliver(&self, group: &Group, parcel: &Parcel) -> StoreError {
        let propose = |leader| async move {
            if leader == self.node.me {
                return group.propose_here(parcel.clone()).await;
            }
            let (request, body) =
                (Request::Propose { shard: group.shard }, vec![parcel.bytes().clone()]);
            Ok(self.node.ask_with(leader, &request, body).await?.0)
        };
        let Proposed::Refused { why } = group.ask_leader(propose).await else {
            return std::future::pending().await;
        };
        let why = format!(
            "the leader of shard {} refuses a command that it cannot read ({why}); check that \
             `lowwater cluster status` shows one release on all nodes",
            group.shard.0
        );
        tracing::error!("{why}");
        StoreError::Unsupported(why.into())
    }
}
