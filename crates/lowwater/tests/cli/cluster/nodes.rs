//! Starts the nodes of a cluster, and calls them.

use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::Value;
use tempfile::TempDir;
use ureq::http::{HeaderMap, Request};

use crate::harness::{Broker, Outcome, agent, eventually, lowwater};

pub const SECRET: &str = "a-secret-for-tests-only";
pub const ADMIN: &str = "an-admin-token-for-tests";

/// Peers must be named before they listen. No other process has this host, and the ports are
/// below those that the kernel hands out.
pub fn host() -> Ipv4Addr {
    Ipv4Addr::from(0x7f40_0000 | std::process::id())
}

/// The peer addresses of one cluster. One runs at a time, since several would starve each other.
pub struct Founders {
    addresses: Vec<String>,
    _turn: MutexGuard<'static, u16>,
}

impl Founders {
    pub fn new(count: u16) -> Self {
        static NEXT_PORT: Mutex<u16> = Mutex::new(17_000);
        let mut next = NEXT_PORT.lock().unwrap_or_else(PoisonError::into_inner);
        let addresses = (*next..*next + count).map(|port| format!("{}:{port}", host())).collect();
        *next += count;
        Self { addresses, _turn: next }
    }

    /// The command for a later start of a node, which counts from 1.
    pub fn again(&self, directory: &TempDir, node: usize, options: &str) -> Command {
        let listen = &self.addresses[node - 1];
        let words =
            format!("serve --http {}:0 --node-id {node} --peer-listen {listen} {options}", host());
        let mut serve = lowwater(directory.path(), &words);
        serve.envs([("LOWWATER_CLUSTER_SECRET", SECRET), ("LOWWATER_ADMIN_TOKEN", ADMIN)]);
        serve
    }

    pub fn command(&self, directory: &TempDir, node: usize, options: &str) -> Command {
        let peers = Vec::from_iter((1..).zip(&self.addresses).map(|(id, it)| format!("{id}={it}")));
        self.again(directory, node, &format!("--peers {} {options}", peers.join(",")))
    }

    pub fn start(&self, node: usize, options: &str) -> Broker {
        let directory = TempDir::new().unwrap();
        Broker::start_as(self.command(&directory, node, options), directory)
    }

    /// Starts a node that names only the first.
    pub fn start_beside_first(&self, node: usize) -> Broker {
        let (directory, first) = (TempDir::new().unwrap(), &self.addresses[0]);
        let options =
            if node == 1 { format!("--peers 1={first}") } else { format!("--join {first}") };
        Broker::start_as(self.again(&directory, node, &options), directory)
    }

    /// All of them, once each finds the cluster healthy.
    pub fn start_all(&self, options: &str) -> Vec<Broker> {
        let nodes =
            Vec::from_iter((1..=self.addresses.len()).map(|node| self.start(node, options)));
        nodes.iter().for_each(|node| node.await_verdict("healthy"));
        nodes
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Reply {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_default()
    }

    #[track_caller]
    pub fn is(&self, status: u16, code: &str) {
        assert_eq!(
            (self.status, self.json()["code"].as_str()),
            (status, Some(code)),
            "{}",
            self.text
        );
    }
}

/// `line` is a method and a path. It goes as the admin, unless `headers` has a token.
pub fn send(url: &str, line: &str, headers: &[(&str, &str)], body: &str) -> Reply {
    let (method, path) = line.split_once(' ').unwrap();
    let mut request = Request::builder().method(method).uri(format!("{url}{path}"));
    for (name, value) in headers {
        request = request.header(*name, *value);
    }
    if !headers.iter().any(|(name, _)| *name == "authorization") {
        request = request.header("authorization", format!("Bearer {ADMIN}"));
    }
    let agent = agent();
    let request = agent.configure_request(request.body(body).unwrap()).http_status_as_error(false);
    let (head, body) = agent.run(request.build()).unwrap().into_parts();
    let text = body.into_with_config().read_to_string().unwrap();
    Reply { status: head.status.as_u16(), headers: head.headers, text }
}

impl Broker {
    pub fn send(&self, line: &str, headers: &[(&str, &str)], body: &str) -> Reply {
        send(&self.url, line, headers, body)
    }

    /// Of a request with no body, once the cluster is available.
    pub fn status_of(&self, line: &str, headers: &[(&str, &str)]) -> u16 {
        let mut status = 0;
        eventually(|| {
            status = self.send(line, headers, "").status;
            status != 503
        });
        status
    }

    #[track_caller]
    pub fn ok(&self, line: &str, body: &str) -> Value {
        let reply = self.send(line, &[], body);
        assert!(reply.status < 300, "{line}: {}", reply.text);
        reply.json()
    }

    pub fn as_admin(&self, words: &str) -> std::process::Output {
        self.run(&format!("{words} --token {ADMIN}"))
    }

    pub fn await_verdict(&self, start: &str) {
        let mut last = String::new();
        eventually(|| {
            let output = self.as_admin("cluster status");
            let all = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            let verdict = all.lines().last().unwrap().trim_start_matches("error: ").to_owned();
            if verdict != std::mem::replace(&mut last, verdict.clone()) {
                // Shown if the test fails.
                eprintln!("{all}");
            }
            // A process every few milliseconds would starve the nodes.
            verdict.starts_with(start) || {
                std::thread::sleep(std::time::Duration::from_millis(100));
                false
            }
        });
    }

    /// At a moment when all have a leader. On a busy machine an election may come at any time.
    pub fn status(&self) -> Value {
        let mut output = None;
        eventually(|| output.insert(self.as_admin("cluster status --json")).status.success());
        output.unwrap().json()
    }
}

/// Puts the coordinator first.
pub fn coordinator_first(mut nodes: Vec<Broker>) -> [Broker; 3] {
    let coordinator = nodes[0].status()["coordinator"].as_u64().unwrap();
    nodes.rotate_left(coordinator as usize - 1);
    nodes.try_into().ok().unwrap()
}
