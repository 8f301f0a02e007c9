//! The `lowwater` binary: `serve` wires a broker to its listeners, `files`, `import` and `restore`
//! work on a stopped one's files, and the rest are clients. Each has a module with its arguments.

mod allocator;
mod backup;
mod cli;
mod cluster;
mod consume;
mod files;
mod group;
mod health;
mod import;
mod produce;
mod restore;
mod retention;
mod serve;
mod setting;
mod shell;
mod topic;
mod user;

use std::process::ExitCode;

use lowwater_command::{Error, output, process};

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
