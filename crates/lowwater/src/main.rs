//! The `lowwater` binary: `serve` wires a broker to its listeners, `files`, `import` and `restore`
//! work on a stopped one's files, and the rest are clients. Each has a module with its arguments.

mod allocator;
mod backup;
mod bench;
mod cli;
mod client;
mod cluster;
mod consume;
mod error;
mod files;
mod group;
mod health;
mod import;
mod output;
mod path;
mod position;
mod process;
mod produce;
mod restore;
mod retention;
mod serve;
mod setting;
mod shell;
mod time;
mod topic;
mod user;

use std::process::ExitCode;

use error::Error;

fn main() -> ExitCode {
    process::keep_files_private();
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
