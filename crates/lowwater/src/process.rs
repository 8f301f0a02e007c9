//! What the long-running commands need from the operating system.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

use crate::error::{Result, failure};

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

/// Makes glibc keep little of the memory that is freed, and yet enough for a steady load.
///
/// Left alone, it raises both thresholds as large blocks go by, and does so in each of many arenas.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "no safe wrapper has mallopt")]
pub fn bound_allocator_slack(slack_bytes: usize) {
    let arenas = std::thread::available_parallelism().map_or(1, usize::from);
    let kept_bytes = slack_bytes / arenas;
    for (parameter, value) in [
        (libc::M_ARENA_MAX, arenas),
        (libc::M_TRIM_THRESHOLD, kept_bytes),
        (libc::M_MMAP_THRESHOLD, (kept_bytes / 4).clamp(256 << 10, 2 << 20)),
    ] {
        // SAFETY: the call takes no pointers, and no other thread has been started yet.
        unsafe { libc::mallopt(parameter, value.try_into().unwrap_or(libc::c_int::MAX)) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn bound_allocator_slack(_slack_bytes: usize) {}

pub fn runtime(mut builder: Builder) -> Result<Runtime> {
    builder.enable_all().build().map_err(|error| failure!("cannot start threads: {error}"))
}

/// Catches SIGTERM and SIGINT from now on. The future gives the name of the first to arrive.
pub fn stop_signal() -> Result<impl Future<Output = &'static str>> {
    let catch = |kind| signal(kind).map_err(|error| failure!("cannot catch signals: {error}"));
    let mut terminate = catch(SignalKind::terminate())?;
    let mut interrupt = catch(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => "SIGTERM",
            _ = interrupt.recv() => "SIGINT",
        }
    })
}
