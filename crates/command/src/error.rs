//! Why a command failed. Every message names the cause, and the remedy where there is one.

use lowwater_api::Problem;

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
    #[error("{}{}", .0.detail, advice(.0))]
    Refused(Box<Problem>),
    #[error("{0}")]
    Other(String),
}

/// The broker's remedy is for any client. This is the same for this one.
fn advice(problem: &Problem) -> &'static str {
    match &*problem.code {
        "unauthenticated" => "\nGive a token with --token or LOWWATER_TOKEN.",
        "forbidden" => "\n`lowwater user describe` shows what this token may do.",
        _ => "",
    }
}

impl Error {
    /// An error that says all that there is to say by itself.
    pub fn other(error: impl std::error::Error) -> Self {
        Self::Other(error.to_string())
    }

    /// The status with which the broker refused, if it did.
    pub fn status(&self) -> Option<u16> {
        if let Self::Refused(problem) = self { Some(problem.status) } else { None }
    }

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
#[macro_export]
macro_rules! failure {
    ($($argument:tt)*) => { $crate::Error::Other(format!($($argument)*)) };
}
