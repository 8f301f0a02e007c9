//! A broker that a benchmark starts from this binary, and may kill.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use lowwater_client::Client;
use lowwater_command::{Result, failure};

/// Dropping it sends SIGKILL, and waits for the end.
pub struct OwnBroker(Child);

impl OwnBroker {
    /// Returns once it is listening, on a free loopback port and with default settings.
    pub fn start(data_dir: &Path) -> Result<(Self, Client)> {
        let cannot_start = |error: io::Error| failure!("cannot start a broker: {error}");
        let mut command = Command::new(std::env::current_exe().map_err(cannot_start)?);
        command.args(["serve", "--http", "127.0.0.1:0", "--kafka", "off", "--data-dir"]);
        command.arg(data_dir).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"LOWWATER_") {
                command.env_remove(name);
            }
        }
        let mut broker = Self(command.spawn().map_err(cannot_start)?);
        let mut log = BufReader::new(broker.0.stderr.take().expect("it was piped"));
        let mut said = String::new();
        for line in log.by_ref().lines() {
            let line = line.map_err(cannot_start)?;
            if let Some((_, url)) = line.split_once("listening on http://") {
                // A full pipe would stop the broker, and its warnings may explain a result.
                std::thread::spawn(move || io::copy(&mut log, &mut io::stderr()));
                return Ok((broker, Client::new(url, None, None)?));
            }
            said = line;
        }
        Err(failure!("the benchmark's broker did not start: {said}"))
    }

    /// Its resident memory that no file backs. Only Linux tells.
    pub fn anonymous_bytes(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
        Some(line.strip_suffix("kB")?.trim().parse::<u64>().ok()? << 10)
    }
}

impl Drop for OwnBroker {
    fn drop(&mut self) {
        // These fail only if it has already ended.
        _ = self.0.kill();
        _ = self.0.wait();
    }
}
