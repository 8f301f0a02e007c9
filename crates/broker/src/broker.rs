//! The broker's handle: a façade over its services.

use std::sync::Arc;

use lowwater_record::Timestamp;
use lowwater_store::{FileLimits, StoreError};

use crate::closing::CloseOnDrop;
use crate::node::{Node, Services};
use crate::{
    Access, Backups, Budget, Delivery, Draft, Error, Groups, Nodes, PartitionPage, Placed, Poll,
    Principal, Produce, ReadOptions, Reads, Receipt, Retention, Scrub, Settings, Start, Tables,
    Topics, Transactions,
};

/// A running broker. Clones share it, and dropping the last one closes it. No method blocks its
/// caller's thread on the disk.
///
/// It has the few methods that most programs need, and gives the services for all else.
///
/// A handle acts as a user. The one from [`Broker::open`] is unrestricted, and [`Broker::sign_in`]
/// gives others. In a cluster, a handle from [`Broker::route`] does all but produce and read.
#[derive(Clone)]
pub struct Broker {
    pub(crate) node: Arc<Node>,
    pub(crate) services: Arc<Services>,
    /// `None` in the handles of the broker's own tasks.
    pub(crate) _close_on_drop: Option<Arc<CloseOnDrop>>,
}

impl Broker {
    /// Signing in, and users.
    pub fn access(&self) -> &Access {
        &self.services.access
    }

    /// Finding, creating, changing and deleting topics.
    pub fn topics(&self) -> &Topics {
        &self.services.topics
    }

    /// Appending records.
    pub fn producer(&self) -> &Produce {
        &self.services.produce
    }

    /// Reading records.
    pub fn reads(&self) -> &Reads {
        &self.services.reads
    }

    /// Consumer groups.
    pub fn groups(&self) -> &Groups {
        &self.services.groups
    }

    /// Requests with a key or a condition, and transactions.
    pub fn transactions(&self) -> &Transactions {
        &self.services.transactions
    }

    /// Topics that are read by key.
    pub fn tables(&self) -> &Tables {
        &self.services.tables
    }

    /// Explaining, running and pausing retention, and trimming.
    pub fn retention(&self) -> &Retention {
        &self.services.retention
    }

    /// The nodes, and who leads what.
    pub fn nodes(&self) -> &Nodes {
        &self.services.nodes
    }

    /// What backups and archives read.
    pub fn backups(&self) -> &Backups {
        &self.services.backups
    }

    /// The damage that has been found.
    pub fn scrub(&self) -> &Scrub {
        &self.services.scrub
    }

    /// Who this handle acts as.
    pub fn user(&self) -> &Principal {
        &self.services.user
    }

    /// A handle that acts as another user.
    pub fn acting_as(&self, user: &Principal) -> Self {
        Self { services: Arc::new(self.services.acting_as(user)), ..self.clone() }
    }

    /// A handle that acts as the token's user.
    pub fn sign_in(&self, token: &str) -> Result<Self, Error> {
        Ok(self.acting_as(&self.access().sign_in(token)?))
    }

    /// Starts a request to a topic. If topics are created on demand, it need not exist yet.
    pub fn draft(&self, topic: &str) -> Result<Draft, Error> {
        self.producer().draft(topic, None)
    }

    /// Stores a draft's records, as durably as their topic asks, and says where each went.
    pub async fn produce(&self, draft: Draft) -> Result<Vec<Placed>, Error> {
        self.producer().append(draft).await
    }

    /// Reads records from one partition.
    pub async fn read_partition(
        &self,
        topic: &str,
        partition: u32,
        start: Start,
        options: ReadOptions,
    ) -> Result<PartitionPage, Error> {
        self.reads().partition(topic, partition, start, options).await
    }

    /// Commits `start` in each partition of these topics where the group has no offset. From then
    /// on the group holds what it has not read, in partitions that they gain later too.
    pub async fn subscribe(
        &self,
        group: &str,
        topics: &[String],
        start: Start,
    ) -> Result<(), Error> {
        self.groups().subscribe(group, topics, start).await
    }

    /// Returns a group's next records, and leases their partitions to the caller.
    pub async fn poll(&self, group: &str, poll: Poll) -> Result<Delivery, Error> {
        self.groups().poll_until(group, poll, std::future::pending()).await
    }

    /// Commits the records of a poll. Repeating an ack that succeeded is harmless.
    pub async fn ack(&self, group: &str, receipt: Receipt) -> Result<(), Error> {
        self.groups().ack(group, receipt).await
    }

    /// The time by which ages count. A step of the clock shows only once it has stood for an hour.
    pub fn now(&self) -> Timestamp {
        self.node.store.now().at
    }

    /// The settings that it was started with.
    pub fn settings(&self) -> &Settings {
        &self.node.settings
    }

    /// How many more files the process can open and leave the broker enough, as for connections.
    pub fn spare_files(&self) -> usize {
        FileLimits::of(&*self.node.store.environment().disk).spare
    }

    /// The memory that all requests and replies share.
    pub fn budget(&self) -> &Budget {
        &self.node.scanner.budget
    }

    /// Keeps a file from now on that is given up when something else fills the disk, so that a
    /// trim or a delete can still be carried out.
    pub async fn keep_ballast(&self) {
        if self.user().authorize_admin().is_ok() {
            self.node.store.keep_ballast().await;
        }
    }

    /// Takes a checkpoint, so that a start has nothing to replay up to here.
    pub async fn checkpoint(&self) -> Result<(), Error> {
        self.user().authorize_admin()?;
        Ok(self.node.store.checkpoint().await?)
    }

    /// Resolves if the broker stops itself: a sync failed, or its cluster cannot trust its disk.
    pub async fn failed(&self) -> Error {
        match self.node.store.ended().await {
            StoreError::Closed => std::future::pending().await,
            failure => failure.into(),
        }
    }

    /// Makes every long poll return, now and from now on. The first step of a shutdown.
    /// Only the admin's handle, or an unrestricted one, has this effect.
    pub fn stop_waiting(&self) {
        if self.user().authorize_admin().is_ok() {
            self.node.stop.raise();
            self.coordinating().inspect(|it| it.services.stop.raise());
        }
    }

    /// Whether a shutdown has begun, or the epoch in which this handle coordinates has ended.
    pub fn is_stopping(&self) -> bool {
        self.services.stop.is_raised()
    }

    /// Whether it takes new work. In a cluster, every shard must have a leader.
    pub fn is_ready(&self) -> bool {
        !self.is_stopping()
            && self.node.store.check_running().is_ok()
            && self.node.topology.is_ready()
    }

    /// Takes a last checkpoint and gives up the data directory.
    pub async fn close(&self) -> Result<(), Error> {
        self.user().authorize_admin()?;
        self.stop_waiting();
        self.backups().loans.end_all();
        // So that no task waits for a leader.
        self.coordinating().inspect(|it| it.services.proposer.resign());
        self.node.tasks.join().await;
        self.node.cleaner.await_compaction().await;
        Ok(self.node.topology.close().await?)
    }
}
