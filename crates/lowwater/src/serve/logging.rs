//! The log, on standard error.

use std::io::{self, IsTerminal};
use std::str::FromStr;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[derive(Clone, Copy, Default)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

impl FromStr for LogFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            _ => Err(format!("{text:?} is neither text nor json")),
        }
    }
}

pub fn start(level: LevelFilter, format: LogFormat) {
    // openraft reports every failed call as an error. The cluster says what matters, once.
    let raft_level = if level == LevelFilter::TRACE { level } else { LevelFilter::OFF };
    let targets = Targets::new().with_default(level).with_target("openraft", raft_level);
    let log = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_writer(io::stderr)
        .with_target(false)
        // Its report of a failed write would panic, on the same closed standard error.
        .log_internal_errors(false);
    match format {
        LogFormat::Text => {
            log.with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
                .finish()
                .with(targets)
                .init();
        }
        LogFormat::Json => log.json().flatten_event(true).finish().with(targets).init(),
    }
}
