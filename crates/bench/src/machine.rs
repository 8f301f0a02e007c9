//! What the machine can do with no broker in the way, and how busy it was.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::Serialize;

use lowwater_command::{Error, Result, failure};

const WRITE_BYTES: u64 = 100;
const PAGE_BYTES: u64 = 4096;
const FILE_PAGES: u64 = 256;
const BLOCK_BYTES: usize = 1 << 20;

/// How many times a second 100 bytes can be written and synced, in a file that is already written.
pub fn sync_rate(directory: &Path, duration: Duration) -> Result<f64> {
    small_syncs(directory, duration).map_err(|error| unusable(directory, &error))
}

fn unusable(directory: &Path, error: &io::Error) -> Error {
    failure!("cannot measure syncs in {directory:?}: {error}; choose another with --sync-dir")
}

fn small_syncs(directory: &Path, duration: Duration) -> io::Result<f64> {
    let mut file = tempfile::tempfile_in(directory)?;
    // One large write may be cached as one large folio, which every sync would then write whole.
    for _ in 0..FILE_PAGES {
        file.write_all(&[0; PAGE_BYTES as usize])?;
    }
    file.sync_all()?;
    let slots = FILE_PAGES * PAGE_BYTES / WRITE_BYTES;
    rate(duration, |count| {
        file.write_all_at(&[b'x'; WRITE_BYTES as usize], count % slots * WRITE_BYTES)?;
        file.sync_data()
    })
}

/// How many blocks a second can be written and synced: into a new file, and over old bytes.
fn block_syncs(directory: &Path, duration: Duration) -> io::Result<[f64; 2]> {
    const BLOCK: u64 = BLOCK_BYTES as u64;
    let (file, block) = (tempfile::tempfile_in(directory)?, vec![b'x'; BLOCK_BYTES]);
    let write = |place| file.write_all_at(&block, place * BLOCK).and_then(|()| file.sync_data());
    let growing = rate(duration, write)?;
    let blocks = (file.metadata()?.len() / BLOCK).max(1);
    Ok([growing, rate(duration, |count| write(count % blocks))?])
}

/// How many times a second 100 bytes can go over loopback and be answered with `reply_bytes`.
fn round_trips(reply_bytes: usize, duration: Duration) -> io::Result<f64> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut client = TcpStream::connect(listener.local_addr()?)?;
    let mut server = listener.accept()?.0;
    [&client, &server].into_iter().try_for_each(|socket| socket.set_nodelay(true))?;
    let (mut request, mut reply) = ([0; WRITE_BYTES as usize], vec![b'x'; reply_bytes]);
    let answer = reply.clone();
    std::thread::spawn(move || {
        while server.read_exact(&mut request).is_ok() && server.write_all(&answer).is_ok() {}
    });
    rate(duration, |_| client.write_all(&request).and_then(|()| client.read_exact(&mut reply)))
}

fn rate(duration: Duration, mut step: impl FnMut(u64) -> io::Result<()>) -> io::Result<f64> {
    let (started, mut count) = (Instant::now(), 0);
    while started.elapsed() < duration {
        step(count)?;
        count += 1;
    }
    Ok(count as f64 / started.elapsed().as_secs_f64())
}

/// What bounds any broker here.
#[derive(Clone, Copy, Serialize)]
pub struct Ceilings {
    pub syncs_per_second: f64,
    /// Into a new file, as segments are written.
    pub appended_mb_per_second: f64,
    /// Over old bytes, as the journal is.
    pub rewritten_mb_per_second: f64,
    pub round_trips_per_second: f64,
    pub loopback_mb_per_second: f64,
}

impl Ceilings {
    pub fn measure(directory: &Path, each: Duration) -> Result<Self> {
        const BLOCK_MB: f64 = BLOCK_BYTES as f64 / 1e6;
        let trips = |bytes| {
            round_trips(bytes, each).map_err(|error| failure!("cannot use loopback: {error}"))
        };
        let [appended, rewritten] =
            block_syncs(directory, each).map_err(|error| unusable(directory, &error))?;
        Ok(Self {
            syncs_per_second: sync_rate(directory, each)?,
            appended_mb_per_second: appended * BLOCK_MB,
            rewritten_mb_per_second: rewritten * BLOCK_MB,
            round_trips_per_second: trips(WRITE_BYTES as usize)?,
            loopback_mb_per_second: trips(BLOCK_BYTES)? * BLOCK_MB,
        })
    }
}

/// Seconds of all cores together. Only Linux tells.
#[derive(Clone, Copy)]
pub struct CpuTimes {
    pub busy: f64,
    /// What a hypervisor gave to others while this machine wanted to run.
    pub stolen: f64,
    pub total: f64,
}

impl CpuTimes {
    pub fn now() -> Option<Self> {
        const TICKS_A_SECOND: f64 = 100.0;
        let stat = std::fs::read_to_string("/proc/stat").ok()?;
        let ticks = stat.split_whitespace().skip(1).take(8).map_while(|it| it.parse::<f64>().ok());
        let seconds = Vec::from_iter(ticks.map(|ticks| ticks / TICKS_A_SECOND));
        let [_, _, _, idle, awaiting_disk, _, _, stolen] = seconds[..] else { return None };
        let total: f64 = seconds.iter().sum();
        Some(Self { busy: total - idle - awaiting_disk - stolen, stolen, total })
    }

    pub fn since(before: Option<Self>) -> Option<Self> {
        let (before, now) = before.zip(Self::now()).filter(|(then, now)| now.total > then.total)?;
        let (busy, stolen) = (now.busy - before.busy, now.stolen - before.stolen);
        Some(Self { busy, stolen, total: now.total - before.total })
    }

    pub fn stolen_percent(self) -> f64 {
        100.0 * self.stolen / self.total
    }
}
