//! Why a backup or a restore failed.

use std::io;
use std::path::{Path, PathBuf};

use lowwater_state::Timeline;
use object_store::client::HttpError;

use crate::{History, Moment};

/// Every message names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {location}: {why}")]
    Unusable { location: String, why: String },
    #[error("cannot {action} {object}: {}; {}", causes(source), remedy(source))]
    Store { action: &'static str, object: String, source: Box<object_store::Error> },
    #[error("{object} is missing; {ANOTHER_COPY}")]
    Missing { object: String },
    #[error("{object} is damaged ({why}); {ANOTHER_COPY}")]
    Damaged { object: String, why: String },
    #[error("there is no backup in {0}; check the URL")]
    NoBackup(String),
    #[error("there is no backup of timeline {0} here; `lowwater backup URL --list` shows them")]
    NoTimeline(Timeline),
    #[error(
        "that moment may belong to several timelines; choose one with --timeline:{}",
        listed(.0)
    )]
    SeveralTimelines(Vec<History>),
    #[error(
        "the store has timelines that do not come from one another, as when a broker starts again \
         on an empty disk; choose one with --timeline:{}",
        listed(.0)
    )]
    UnrelatedTimelines(Vec<History>),
    #[error("that is before the oldest backup; the earliest that can be restored is {0}")]
    TooEarly(Moment),
    #[error(
        "that LSN is past the end (a bare number is an LSN); the latest that can be restored is {0}"
    )]
    TooLate(Moment),
    #[error(
        "the journal is missing from LSN {} to {next_lsn}; the latest that can be restored before \
         that is {last}, and `lowwater backup URL --list` shows the rest",
        last.lsn
    )]
    Gap { last: Moment, next_lsn: u64 },
    #[error(
        "{0} has another history of this broker; its data directory may be a copy, or have \
         been rolled back; give it a URL of its own"
    )]
    Diverged(String),
    #[error(transparent)]
    Staging(#[from] lowwater_disk::StagingError),
    #[error("cannot {action} {path:?}: {source}; check the permissions and the free space")]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error("cannot rebuild the broker's state from {object}: {why}")]
    Replay { object: String, why: String },
    /// The broker could not give what was asked of it.
    #[error("{0}")]
    Source(String),
}

const ANOTHER_COPY: &str = "fetch it from another copy, or restore a moment that does not need it with --until; \
     once a bad base is removed an older one is used, and a bad piece is sent again by a backup";

fn listed(timelines: &[History]) -> String {
    timelines.iter().map(|it| format!("\n  {it}")).collect()
}

impl Error {
    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { action, path: path.to_owned(), source }
    }
}

impl From<lowwater_broker::Error> for Error {
    fn from(error: lowwater_broker::Error) -> Self {
        Self::Source(error.to_string())
    }
}

/// The library's own message, and the deepest cause, which it may leave out. It is one line,
/// whatever the server sent.
fn causes(error: &object_store::Error) -> String {
    const MAX_CHARS: usize = 600;
    let mut text = String::from_iter(error.to_string().chars().take(MAX_CHARS));
    if let Some(root) = chain(error).last().map(ToString::to_string).filter(|it| !text.contains(it))
    {
        text.extend(": ".chars().chain(root.chars().take(MAX_CHARS)));
    }
    text.replace(char::is_control, " ")
}

fn chain(error: &object_store::Error) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error as &dyn std::error::Error), |it| it.source())
}

/// The library has the status only in its words.
fn is_busy(error: &object_store::Error) -> bool {
    let text = error.to_string();
    ["status code: 5", "status code: 429", "SlowDown"].iter().any(|sign| text.contains(sign))
}

fn remedy(error: &object_store::Error) -> &'static str {
    use object_store::Error::{Generic, PermissionDenied, Unauthenticated};
    match error {
        PermissionDenied { .. } | Unauthenticated { .. } => "check the keys and what they may do",
        Generic { store: "LocalFileSystem", .. } => "check the permissions and the free space",
        _ if chain(error).any(|it| it.is::<HttpError>()) => "check the network and the endpoint",
        _ if is_busy(error) => "the store is busy or failing, so try again later",
        _ => "check that the bucket exists, and the endpoint, the region and the keys",
    }
}
