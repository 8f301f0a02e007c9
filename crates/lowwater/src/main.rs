//! The `lowwater` binary: `serve` wires a broker to its listeners, and every other command is an
//! HTTP client of one. Each command has a module with its arguments and a `run` function.

mod bench;
mod cli;
mod client;
mod consume;
mod error;
mod group;
mod health;
mod output;
mod position;
mod process;
mod produce;
mod retention;
mod serve;
mod setting;
mod shell;
mod topic;

use std::process::ExitCode;

use error::Error;

fn main() -> ExitCode {
    match cli::parse().run() {
        Ok(()) | Err(Error::ClosedPipe) => ExitCode::SUCCESS,
        Err(error) => {
            for line in format!("error: {error}").lines() {
                output::note(line);
            }
            ExitCode::FAILURE
        }
    }
}
