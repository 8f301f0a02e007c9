//! What the long-running commands need from the operating system.

use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::{Result, failure};

/// Raises the soft limit on open files as far as it will go: each connection takes one.
pub fn raise_open_file_limit() {
    // macOS may report no hard limit, and yet refuse more than its OPEN_MAX.
    const MACOS_OPEN_MAX: u64 = 10_240;
    let Rlimit { current: Some(current), maximum } = getrlimit(Resource::Nofile) else { return };
    for wanted in [maximum.unwrap_or(1 << 20), MACOS_OPEN_MAX] {
        let raised = Rlimit { current: Some(wanted), maximum };
        if wanted <= current || setrlimit(Resource::Nofile, raised).is_ok() {
            return;
        }
    }
}

/// Keeps all that this process writes from other users, also what libraries write, such as backups.
pub fn keep_files_private() {
    rustix::process::umask(Mode::RWXG | Mode::RWXO);
}

pub fn runtime(mut builder: Builder) -> Result<Runtime> {
    builder.enable_all().build().map_err(|error| failure!("cannot start threads: {error}"))
}

fn catch(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|error| failure!("cannot catch signals: {error}"))
}

/// Catches SIGHUP from now on.
pub fn hangups() -> Result<Signal> {
    catch(SignalKind::hangup())
}

/// Catches SIGTERM and SIGINT from now on. The future gives the name of the first to arrive.
pub fn stop_signal() -> Result<impl Future<Output = &'static str>> {
    let mut terminate = catch(SignalKind::terminate())?;
    let mut interrupt = catch(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => "SIGTERM",
            _ = interrupt.recv() => "SIGINT",
        }
    })
}
