//! Why a command failed. Every message names the cause, and the remedy where there is one.

use serde::Deserialize;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Whoever was reading our output has seen enough. This is not a failure.
    #[error("standard output was closed")]
    ClosedPipe,
    /// No connection was made, so nothing was sent.
    #[error(
        "no broker answers at {url} ({cause})\n\
         Start one with `lowwater serve`, or name another with --url or LOWWATER_URL."
    )]
    NoBroker { url: String, cause: String },
    /// The request may have been carried out.
    #[error("the broker at {url} did not finish its reply ({cause}); check that it is running")]
    NoReply { url: String, cause: String },
    /// The broker answered with an error.
    #[error("{}{}", .0.detail, .0.advice())]
    Refused(Problem),
    #[error("{0}")]
    Other(String),
}

/// The body of an HTTP error.
#[derive(Debug, Deserialize)]
pub struct Problem {
    pub status: u16,
    #[serde(default)]
    pub code: String,
    pub detail: String,
    /// How many the topic has, if the request named one that it lacks.
    pub partitions: Option<u32>,
}

impl Problem {
    /// The broker's remedy is for any client. This is the same for this one.
    fn advice(&self) -> &'static str {
        match &*self.code {
            "unauthenticated" => "\nGive a token with --token or LOWWATER_TOKEN.",
            "forbidden" => "\n`lowwater user describe` shows what this token may do.",
            _ => "",
        }
    }
}

impl Error {
    /// Whether the request that failed in this way is sure to have changed nothing.
    pub fn changed_nothing(&self) -> bool {
        match self {
            Self::NoBroker { .. } => true,
            Self::Refused(problem) => problem.status < 500 || problem.code == "retention_full",
            _ => false,
        }
    }
}

/// An [`Error::Other`], from the arguments of `format!`.
macro_rules! failure {
    ($($argument:tt)*) => { $crate::error::Error::Other(format!($($argument)*)) };
}
pub(crate) use failure;
