//! Makes a data directory from a stopped Kafka broker's log directory.
//!
//! - The source is only read, and each batch is checked on its one way through.
//! - Batches are copied byte for byte. Indexes and transactions are worked out again from them.
//! - The result appears whole or not at all, and an import that was killed can be run again.
//! - A source that lacks a part of what Kafka had is refused, unless the request allows that.
//! - Whatever is left out or differs from Kafka is named in the report's notes.
//!
//! This crate is internal to lowwater, and any release may change it.

mod checkpoints;
mod copy;
mod error;
mod fields;
mod groups;
mod log;
mod metadata;
mod plan;
mod settings;
mod shortfall;
mod source;
mod transactions;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use lowwater_disk::{Disk, Staging};
use lowwater_journal::Lsn;
use lowwater_retention::{Overrides, Patterns, TopicConfig};
use lowwater_store::Environment;
use serde::Serialize;

pub use error::Error;

use crate::error::Result;
use crate::plan::Plan;
use crate::source::Source;

/// What to import, and where to. Paths are absolute, with their links resolved.
#[derive(Clone, Debug)]
pub struct Request {
    /// Log directories, and partitions' folders.
    pub sources: Vec<PathBuf>,
    pub data_dir: PathBuf,
    /// Topics that are not read.
    pub excluded: Patterns,
    /// Settings for the topics to which Kafka's metadata gives no value.
    pub defaults: Overrides,
    /// Whether to go on if the sources lack a part of what Kafka had.
    pub allows_partial: bool,
}

/// Lets another thread watch an import, and stop it.
#[derive(Debug, Default)]
pub struct Progress {
    done_bytes: AtomicU64,
    total_bytes: AtomicU64,
    is_cancelled: AtomicBool,
}

impl Progress {
    /// How many bytes have been checked, and how many there are.
    pub fn bytes(&self) -> (u64, u64) {
        (self.done_bytes.load(Relaxed), self.total_bytes.load(Relaxed))
    }

    /// Has the import remove what it made, and fail.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    fn advance(&self, bytes: u64) -> Result<()> {
        self.done_bytes.fetch_add(bytes, Relaxed);
        if self.is_cancelled.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }
}

/// What an import made.
#[derive(Debug, Serialize)]
pub struct Report {
    pub topics: Vec<ImportedTopic>,
    /// The groups that have an offset.
    pub groups: Vec<String>,
    pub notes: Vec<String>,
}

/// One topic of a [`Report`].
#[derive(Debug, Serialize)]
pub struct ImportedTopic {
    pub name: String,
    pub partitions: usize,
    pub bytes: u64,
    /// The settings that the topic has as its own.
    pub config: Overrides,
}

/// What every step reads with.
#[derive(Clone, Copy)]
struct Context<'a> {
    disk: &'a dyn Disk,
    progress: &'a Progress,
}

/// Carries out a request. After an error there is no data directory, or it is as empty as it was.
pub fn import(env: &Environment, request: &Request, progress: &Progress) -> Result<Report> {
    TopicConfig::default().with(&request.defaults)?;
    let (context, mut notes) = (Context { disk: &*env.disk, progress }, Vec::new());
    let source = Source::find(context.disk, request, &mut notes)?;
    let staging = Staging::begin(env.disk.clone(), &request.data_dir)?;
    progress.total_bytes.store(source.bytes(), Relaxed);

    let metadata = metadata::read(context, &source, &mut notes)?;
    let committing = transactions::committing(context, &source, &mut notes)?;
    let commits = groups::read(context, &source, &committing, &mut notes)?;
    let mut shortfalls = shortfall::of_internal_topics(&source, &metadata, request);
    let mut plan = Plan::make(env, request, source, &metadata, &mut notes)?;
    shortfalls.append(&mut plan.shortfalls);
    shortfall::check(shortfalls, request, &mut notes)?;
    staging.check_distinct(plan.image.catalog().keys().map(|name| &**name))?;
    check_room(context.disk, staging.path(), plan.bytes())?;
    progress.total_bytes.store(progress.bytes().0 + plan.bytes(), Relaxed);

    let epoch = copy::all(env, context, &mut plan, &committing, &staging.topics(), &mut notes)?;
    shortfall::check(plan.cut_short(), request, &mut notes)?;
    plan.image.raise_terms(epoch);
    let groups = groups::restore(commits, &mut plan, &mut notes);
    let topics = plan.describe();

    lowwater_journal::inspect::restart(env.disk.clone(), &staging.journal(), Lsn(0), env.seed)?;
    lowwater_store::files::write_snapshot(context.disk, staging.path(), Lsn(0), &plan.image)?;
    progress.advance(0)?;
    staging.publish()?;
    Ok(Report { topics, groups, notes })
}

fn check_room(disk: &dyn Disk, dir: &Path, needed: u64) -> Result<()> {
    let free = disk.space(dir).map_err(Error::io("measure", dir))?.free_bytes;
    if needed > free { Err(Error::NoRoom { needed, free }) } else { Ok(()) }
}
