//! Tells when the program at the other end of standard output has taken what was written.
//!
//! A write succeeds as soon as it fits in a pipe's buffer, and the buffer is thrown away if the
//! reader exits. Linux tells a writer how much is still in there. Other systems may say nothing is.

use std::io::stdout;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, fstat};
use rustix::io::{Errno, ioctl_fionread};

use lowwater_command::{Error, Result, failure};

/// Nothing wakes a writer when a pipe runs empty, so it looks again, less and less often.
const FIRST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// Returns once the pipe is empty, or at once if standard output is no pipe.
pub fn await_drained() -> Result<()> {
    let stdout = stdout();
    if !fstat(&stdout).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_fifo()) {
        return Ok(());
    }
    let unknown = |error: Errno| failure!("cannot tell whether standard output was read: {error}");
    let (mut pause, mut is_closed) = (FIRST_PAUSE, false);
    // A reader that takes all and then exits has left the pipe empty.
    while ioctl_fionread(&stdout).map_err(unknown)? > 0 {
        if is_closed {
            return Err(Error::ClosedPipe);
        }
        // With no event asked for, only the loss of the reader ends this early.
        let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
        let timeout = Timespec { tv_sec: 0, tv_nsec: pause.subsec_nanos().into() };
        is_closed = match poll(&mut watched, Some(&timeout)) {
            Err(Errno::INTR) => false,
            ready => ready.map_err(unknown)? > 0,
        };
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
    Ok(())
}
