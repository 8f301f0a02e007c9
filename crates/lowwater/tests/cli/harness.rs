//! Starts brokers and runs commands. No process outlives the value that started it.

use std::io::{BufRead, BufReader, Read, Seek, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use ureq::Agent;

pub const BINARY: &str = env!("CARGO_BIN_EXE_lowwater");
/// Turns a hang into a failure. No test depends on being faster than this.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The binary with these words as its arguments, in `directory` and an empty environment.
pub fn lowwater(directory: &Path, words: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.env_clear().current_dir(directory).args(words.split_whitespace());
    // No test may take the default port.
    command.env("LOWWATER_KAFKA", "off");
    command
}

/// As [`lowwater`], in a shell that has run `setup`, such as `ulimit` or `umask`.
pub fn lowwater_after(setup: &str, directory: &Path, words: &str) -> Command {
    let mut command = Command::new("sh");
    command.current_dir(directory).args(["-c", &format!(r#"{setup} && exec "$@""#), "sh", BINARY]);
    command.args(words.split_whitespace());
    command
}

/// The whole reply to a GET that has no token, on a connection of its own.
pub fn ask(address: &str, path: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nconnection: close\r\n\r\n").unwrap();
    std::io::read_to_string(stream).unwrap()
}

pub fn agent() -> Agent {
    let config = Agent::config_builder().proxy(None).timeout_global(Some(PATIENCE));
    config.build().new_agent()
}

pub fn post(url: &str, body: &str) -> Value {
    let reply = agent().post(url).send(body).unwrap().into_body().read_to_vec().unwrap();
    serde_json::from_slice(&reply).unwrap()
}

/// Waits for something that happens in the background.
#[track_caller]
pub fn eventually(mut has_happened: impl FnMut() -> bool) {
    let began = Instant::now();
    while !has_happened() {
        assert!(began.elapsed() < PATIENCE, "it never happened");
        thread::sleep(Duration::from_millis(10));
    }
}

pub trait Outcome {
    /// The standard output of a command that must have succeeded.
    fn bytes(self) -> Vec<u8>;
    /// Asserts that the command failed, and that its error has each of these parts.
    fn fails_with(self, parts: &[&str]);

    #[track_caller]
    fn text(self) -> String
    where
        Self: Sized,
    {
        String::from_utf8(self.bytes()).unwrap()
    }

    #[track_caller]
    fn json(self) -> Value
    where
        Self: Sized,
    {
        serde_json::from_slice(&self.bytes()).unwrap()
    }
}

impl Outcome for Output {
    #[track_caller]
    fn bytes(self) -> Vec<u8> {
        assert!(self.status.success(), "{}", String::from_utf8_lossy(&self.stderr));
        self.stdout
    }

    #[track_caller]
    fn fails_with(self, parts: &[&str]) {
        assert_failure(self.status, &String::from_utf8_lossy(&self.stderr), parts);
    }
}

#[track_caller]
fn assert_failure(status: ExitStatus, error: &str, parts: &[&str]) {
    assert!(matches!(status.code(), Some(1 | 2)), "{status}: {error}");
    for part in parts {
        assert!(error.contains(part), "{part:?} is not in: {error}");
    }
}

/// Each line of a table, with one space between its cells.
pub fn rows(table: &str) -> Vec<String> {
    table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

/// A running process, with the lines of both its outputs.
pub struct Process {
    pub child: Child,
    lines: Receiver<String>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().unwrap();
        let (sender, lines) = channel();
        let outputs: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for output in outputs {
            let sender = sender.clone();
            let mut lines = BufReader::new(output).lines().map_while(Result::ok);
            thread::spawn(move || lines.try_for_each(|line| sender.send(line)));
        }
        Self { child, lines }
    }

    /// `None` once the process has closed its outputs.
    pub fn next_line(&self) -> Option<String> {
        let line = self.lines.recv_timeout(PATIENCE);
        assert_ne!(line, Err(RecvTimeoutError::Timeout), "the process is stuck");
        line.ok()
    }

    /// Waits until a broker says that it is listening, and gives its URL.
    pub fn listening_at(&self) -> String {
        self.url_and_log().0
    }

    fn url_and_log(&self) -> (String, String) {
        let mut log = String::new();
        while let Some(line) = self.next_line() {
            if let Some((_, url)) = line.split_once("listening on ") {
                return (url.to_owned(), log);
            }
            log += &line;
        }
        panic!("the broker did not start: {log}");
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for the end, and gives the output that was not yet read.
    pub fn wait(&mut self) -> (ExitStatus, String) {
        let rest: Vec<String> = std::iter::from_fn(|| self.next_line()).collect();
        (self.child.wait().unwrap(), rest.join("\n"))
    }

    #[track_caller]
    pub fn fails_with(mut self, parts: &[&str]) {
        let (status, output) = self.wait();
        assert_failure(status, &output, parts);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Broker {
    pub process: Process,
    pub url: String,
    serve: Command,
    pub directory: TempDir,
}

impl Broker {
    pub fn start() -> Self {
        Self::start_with("")
    }

    pub fn start_with(options: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let serve = format!("serve --http 127.0.0.1:0 --kafka off {options}");
        Self::start_as(lowwater(directory.path(), &serve), directory)
    }

    pub fn start_as(serve: Command, directory: TempDir) -> Self {
        Self::start_logged(serve, directory).0
    }

    /// With what it logged before it began to listen.
    pub fn start_logged(mut serve: Command, directory: TempDir) -> (Self, String) {
        let process = Process::spawn(&mut serve);
        let (url, log) = process.url_and_log();
        (Self { url, process, serve, directory }, log)
    }

    pub fn stop(&mut self, signal: Signal) -> (ExitStatus, String) {
        self.process.signal(signal);
        self.process.wait()
    }

    /// Starts it again, on the same directory and a new port.
    pub fn restart(&mut self) {
        self.process = Process::spawn(&mut self.serve);
        self.url = self.process.listening_at();
    }

    /// Starts it again where its clients expect it.
    pub fn restart_in_place(&mut self) {
        let serve = format!("serve --http {} --kafka off", self.address());
        self.serve = lowwater(self.directory.path(), &serve);
        self.restart();
    }

    /// A broker, and the address of its Kafka listener.
    pub fn start_with_kafka() -> (Self, String) {
        let directory = TempDir::new().unwrap();
        let serve = lowwater(directory.path(), "serve --http 127.0.0.1:0 --kafka 127.0.0.1:0");
        let broker = Self::start_as(serve, directory);
        let address = broker.process.listening_at().replace("kafka://", "");
        (broker, address)
    }

    pub fn address(&self) -> &str {
        self.url.strip_prefix("http://").unwrap()
    }

    /// A client command that is aimed at this broker.
    pub fn command(&self, words: &str) -> Command {
        let mut command = lowwater(self.directory.path(), words);
        command.env("LOWWATER_URL", &self.url);
        command
    }

    pub fn run(&self, words: &str) -> Output {
        self.command(words).output().unwrap()
    }

    /// Runs a command with `input` as its standard input.
    pub fn feed(&self, words: &str, input: impl AsRef<[u8]>) -> Output {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).unwrap();
        file.rewind().unwrap();
        self.command(words).stdin(file).output().unwrap()
    }

    /// Writes a file where commands will find it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.directory.path().join(name), content).unwrap();
    }

    /// Runs a line of bash, in which `lowwater` is aimed at this broker.
    pub fn shell(&self, line: &str) -> Output {
        let binaries = Path::new(BINARY).parent().unwrap().display();
        Command::new("bash")
            .args(["-o", "pipefail", "-c", line])
            .current_dir(self.directory.path())
            .env_clear()
            .env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()))
            .env("LOWWATER_URL", &self.url)
            .output()
            .unwrap()
    }

    pub fn post(&self, path: &str, body: &str) -> Value {
        post(&format!("{}{path}", self.url), body)
    }

    pub fn records(&self, topic: &str) -> Vec<Value> {
        let lines = self.run(&format!("consume {topic} --json")).text();
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
