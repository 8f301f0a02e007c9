//! The [`ShardLog`] of a cluster: a proposal queue for each shard, to its leader wherever that is.
//!
//! - A queue has one batch under way, and all that comes meanwhile shares the next. So commands are
//!   applied in the order in which they were given, across any change of leader.
//! - A batch is sent until it is applied, and a shard takes it once.
//! - A node's own queues fail what waits too long. A coordinator must know what became of every
//!   command, so its queues fail all at once and for good, and its successor finds out.

use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use lowwater_state::{BatchOutcome, ProposalBatch, Sender, ShardId, Shards, Tag};
use lowwater_store::{Part, Proposer, Reply, ShardLog, StoreError, Urgency};
use tokio::sync::{Notify, RwLock, watch};
use tokio::time::{Instant, sleep};

use crate::backlog::Backlog;
use crate::catch_up::CatchUp;
use crate::error::{leaderless, unavailable};
use crate::messages::{Proposed, Request};
use crate::pace::{PATIENCE, ROUND};
use crate::raft::RaftShard;
use crate::shards::RaftShards;
use crate::version::EARLIEST;

/// How long a batch waits for a leader that seems well.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

#[derive(Default)]
struct ProposalQueue {
    backlog: Backlog<Part>,
    /// How many of its parts have been applied or have failed.
    done: watch::Sender<u64>,
}

struct Queues {
    shards: Arc<RaftShards>,
    catch_up: Arc<CatchUp>,
    sender: Sender,
    epoch: u64,
    by_shard: Vec<ProposalQueue>,
    /// Read while a batch is under way.
    sending: RwLock<()>,
    end: OnceLock<StoreError>,
    ended: Notify,
}

/// One sender's log under one epoch: a node's for one start, or a coordinator's. Clones share it.
#[derive(Clone)]
pub struct RaftLog(Arc<Queues>);

impl RaftLog {
    pub(crate) fn start(catch_up: &Arc<CatchUp>, sender: Sender, epoch: u64) -> Self {
        let (shards, catch_up) = (catch_up.shards.clone(), catch_up.clone());
        let by_shard = ShardId::all().map(|_| ProposalQueue::default()).collect();
        let (store, (sending, end, ended)) = (shards.store().clone(), Default::default());
        let log = Self(Arc::new(Queues {
            shards,
            catch_up,
            sender,
            epoch,
            by_shard,
            sending,
            end,
            ended,
        }));
        for shard in ShardId::all() {
            let log = log.clone();
            tokio::spawn(store.supervise(async move {
                // It outlives the end of the log, so that the waiters whom it drops find why.
                let mut sending = pin!(log.0.keep_sending(shard));
                let why = tokio::select! {
                    why = log.ended() => why,
                    why = log.0.shards.store().ended() => why,
                    why = &mut sending => why,
                };
                log.end(why);
            }));
        }
        log
    }

    /// What gives it commands.
    pub fn proposer(&self) -> Proposer {
        Proposer::new(self.0.shards.store().clone(), Arc::new(self.clone()))
    }

    /// Returns once no batch is under way. None is sent until the result is dropped.
    pub(crate) async fn pause(&self) -> impl Send {
        self.0.sending.write().await
    }

    /// Fails all that waits, and all that comes later.
    pub(crate) fn end(&self, why: StoreError) {
        self.0.end(why);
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

impl ShardLog for RaftLog {
    fn sender(&self) -> Sender {
        self.0.sender
    }

    /// Every entry is synced by a majority, however little it asks for.
    fn propose(&self, parts: Vec<Part>, _: Urgency) -> Result<(), StoreError> {
        let shards = &self.0.shards;
        shards.get(ShardId::METADATA)?;
        let versions = parts.iter().flat_map(|it| &it.commands).map(|(_, it)| it.version());
        if let Some(needed) = versions.max().filter(|needed| *needed > EARLIEST) {
            shards.nodes.placement().require_version(needed)?;
        }
        if parts.iter().any(|it| it.encoded.has_records() && shards.is_full(it.shard)) {
            return Err(StoreError::DiskFull);
        }
        for part in parts {
            let (queue, bytes) = (self.0.queue(part.shard), part.encoded.bytes());
            if !queue.backlog.push(part, bytes) {
                return self.check_open();
            }
        }
        Ok(())
    }

    fn barrier(&self) -> BoxFuture<'static, Result<(), StoreError>> {
        let queued = Vec::from_iter(self.0.by_shard.iter().map(|it| it.backlog.pushed()));
        let this = self.clone();
        Box::pin(async move {
            let done = async {
                for (queue, queued) in this.0.by_shard.iter().zip(queued) {
                    _ = queue.done.subscribe().wait_for(|done| *done >= queued).await;
                }
            };
            tokio::select! {
                biased;
                why = this.ended() => Err(why),
                () = done => Ok(()),
            }
        })
    }

    fn catch_up<'a>(&'a self, shards: &'a [ShardId]) -> BoxFuture<'a, Result<(), StoreError>> {
        Box::pin(self.0.catch_up.on(shards))
    }

    fn resign(&self) {
        self.end(unavailable("this node no longer coordinates"));
    }

    fn may_lag(&self) -> bool {
        true
    }

    fn check_open(&self) -> Result<(), StoreError> {
        self.0.end.get().cloned().map_or(Ok(()), Err)
    }

    fn check_unopposed(&self, shards: &Shards) -> Result<(), StoreError> {
        let mut latest = shards.iter().filter_map(|(_, shard)| shard.latest(self.0.sender));
        if latest.any(|tag| tag.epoch > self.0.epoch) {
            return Err(unavailable("another node coordinates now"));
        }
        self.check_open()
    }
}

/// Those who wait for one batch, each with its number of commands.
type Waiters = Vec<(Reply, usize)>;

impl Queues {
    fn queue(&self, shard: ShardId) -> &ProposalQueue {
        &self.by_shard[usize::from(shard.0)]
    }

    fn end(&self, why: StoreError) {
        _ = self.end.set(why);
        self.ended.notify_waiters();
        self.by_shard.iter().for_each(|queue| queue.backlog.close());
    }

    /// Returns only to say why the log must end.
    async fn keep_sending(&self, shard: ShardId) -> StoreError {
        let (queue, mut number) = (self.queue(shard), 0);
        loop {
            let parts = queue.backlog.take().await;
            let _sending = self.sending.read().await;
            number += 1;
            let (tag, count) =
                (Tag { sender: self.sender, epoch: self.epoch, number }, parts.len());
            let mut waiters = Vec::with_capacity(count);
            if let Err(why) = self.send(shard, tag, parts, &mut waiters).await {
                // Before the waiters are dropped, so that they find why.
                self.end(why.clone());
                return why;
            }
            queue.done.send_modify(|done| *done += count as u64);
        }
    }

    async fn send(
        &self,
        id: ShardId,
        tag: Tag,
        parts: Vec<Part>,
        waiters: &mut Waiters,
    ) -> Result<(), StoreError> {
        let (shard, mut commands, mut encoded) = (self.shards.get(id)?, Vec::new(), Vec::new());
        for part in parts {
            waiters.push((part.reply, part.commands.len()));
            commands.extend(part.commands);
            encoded.push(part.encoded);
        }
        let batch = ProposalBatch::new(tag, &encoded);
        drop(encoded);
        let (_kept, mut outcome) =
            (shard.applier.keep(tag, commands), shard.applier.await_outcome(tag));
        let mut delivery = pin!(self.deliver(shard, &batch));
        let (began, mut led_at) = (Instant::now(), Instant::now());
        let outcome = loop {
            tokio::select! {
                biased;
                outcome = &mut outcome => break outcome,
                why = &mut delivery => return self.fail(waiters, why),
                () = sleep(ROUND) => {}
            }
            if self.shards.working_leader(shard).is_some() {
                led_at = Instant::now();
            }
            let is_leaderless = led_at.elapsed() >= PATIENCE;
            if is_leaderless || began.elapsed() >= LONGEST_WAIT {
                let queued = self.queue(id).backlog.clear();
                let count = queued.len() as u64;
                waiters.extend(queued.into_iter().map(|it| (it.reply, 0)));
                self.fail(
                    waiters,
                    if is_leaderless { leaderless(id) } else { StoreError::Overloaded },
                )?;
                self.queue(id).done.send_modify(|done| *done += count);
            }
        };
        match outcome {
            Ok(BatchOutcome { outcomes: Some(outcomes), .. }) => {
                let mut outcomes = outcomes.into_iter();
                for (reply, count) in waiters.drain(..) {
                    reply.send(Ok(outcomes.by_ref().take(count).collect()));
                }
                Ok(())
            }
            Ok(_) if self.sender == Sender::COORDINATOR => Err(unavailable("another node coordinates now")),
            Ok(_) => Err(self.shards.store().fail(
                "the cluster has seen a later start of this node; run only one process with its data",
            )),
            Err(_) => self.fail(waiters, unavailable("this node fell behind, and has missed the outcome")),
        }
    }

    /// A coordinator's waiters are told only once its log has ended.
    fn fail(&self, waiters: &mut Waiters, why: StoreError) -> Result<(), StoreError> {
        if self.sender == Sender::COORDINATOR {
            return Err(why);
        }
        waiters.drain(..).for_each(|(reply, _)| reply.send(Err(why.clone())));
        Ok(())
    }

    /// Has a leader commit the batch. Returns only if that refuses it.
    async fn deliver(&self, shard: &RaftShard, batch: &ProposalBatch) -> StoreError {
        let nodes = &self.shards.nodes;
        let propose = |leader| async move {
            if leader == nodes.me {
                return shard.propose_here(batch.clone()).await;
            }
            let (request, body) =
                (Request::Propose { shard: shard.id }, vec![batch.bytes().clone()]);
            Ok(nodes.ask_with(leader, &request, body).await?.0)
        };
        let Proposed::Refused { why } = shard.ask_leader(propose).await else {
            return std::future::pending().await;
        };
        let why = format!(
            "the leader of shard {} refuses a command that it cannot read ({why}); check that \
             `lowwater cluster status` shows one release on all nodes",
            shard.id.0
        );
        tracing::error!("{why}");
        StoreError::Unsupported(why.into())
    }
}
