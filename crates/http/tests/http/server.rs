//! A server on a free loopback port, and the few words that the stories are told in.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use lowwater_broker::{Broker, Settings};
use lowwater_http::{Limits, Options};
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use ureq::http::{HeaderMap, Request};

/// Turns a hang into a failure. No test waits this long when it passes.
const PATIENCE: Duration = Duration::from_secs(60);

pub const ADMIN_TOKEN: &str = "the-admin-token-of-this-test";

pub type Headers<'a> = &'a [(&'a str, &'a str)];

pub struct Server {
    pub address: SocketAddr,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    agent: std::sync::Mutex<ureq::Agent>,
    runtime: Runtime,
    directory: Option<TempDir>,
}

impl Server {
    pub fn start() -> Self {
        Self::with(Options::default())
    }

    pub fn limited(limits: Limits) -> Self {
        Self::with(Options { limits, ..Options::default() })
    }

    pub fn with(options: Options) -> Self {
        Self::on(TempDir::new().unwrap(), options, Settings::default())
    }

    /// A server whose broker has this memory budget, for which requests wait this long.
    pub fn budgeted(bytes: &str, budget_wait: Duration) -> Self {
        let mut settings = Settings::default();
        settings.set("memory.budget.bytes", bytes).unwrap();
        let limits = Limits { budget_wait, ..Limits::default() };
        Self::on(TempDir::new().unwrap(), Options { limits, ..Options::default() }, settings)
    }

    /// A server with authentication on.
    pub fn secured() -> Self {
        Self::secured_on(TempDir::new().unwrap())
    }

    pub fn secured_with(options: Options) -> Self {
        let mut settings = Settings::default();
        settings.set_admin_token(ADMIN_TOKEN);
        Self::on(TempDir::new().unwrap(), options, settings)
    }

    pub fn restart_secured(mut self) -> Self {
        self.stop();
        Self::secured_on(self.directory.take().unwrap())
    }

    fn secured_on(directory: TempDir) -> Self {
        let mut settings = Settings::default();
        settings.set_admin_token(ADMIN_TOKEN);
        Self::on(directory, Options::default(), settings)
    }

    fn on(directory: TempDir, options: Options, settings: Settings) -> Self {
        let runtime = Runtime::new().unwrap();
        let broker = runtime.block_on(Broker::open(directory.path(), settings)).unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        let (stop, stopped) = oneshot::channel();
        let task = runtime.spawn(async move {
            let shutdown = async { stopped.await.unwrap_or(()) };
            lowwater_http::serve(broker.clone(), vec![listener], options, shutdown).await;
            broker.close().await.unwrap();
        });
        let agent = new_agent().into();
        Self { address, running: Some((stop, task)), agent, runtime, directory: Some(directory) }
    }

    pub fn stop(&mut self) {
        if let Some((stop, task)) = self.running.take() {
            drop(stop);
            self.runtime.block_on(task).unwrap();
        }
    }

    pub fn restart(mut self) -> Self {
        self.stop();
        Self::on(self.directory.take().unwrap(), Options::default(), Settings::default())
    }

    /// `line` is a method and a path.
    pub fn send(&self, line: &str, headers: Headers<'_>, body: impl AsRef<[u8]>) -> Reply {
        let response = self.begin(line, headers, body.as_ref());
        let (head, body) = response.into_parts();
        let mut bytes = Vec::new();
        body.into_reader().read_to_end(&mut bytes).unwrap();
        Reply { status: head.status.as_u16(), headers: head.headers, bytes }
    }

    pub fn call(&self, line: &str, body: impl AsRef<[u8]>) -> Reply {
        self.send(line, &[], body)
    }

    /// Makes a request that must succeed, and returns its JSON.
    #[track_caller]
    pub fn ok(&self, line: &str, body: impl AsRef<[u8]>) -> Value {
        let reply = self.call(line, body);
        assert!(matches!(reply.status, 200 | 201), "{line}: {}", reply.text());
        reply.json()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.ok(&format!("GET {path}"), "")
    }

    /// One field of each record that `path` gives, joined by spaces.
    #[track_caller]
    pub fn read(&self, path: &str, field: &str) -> String {
        column(&self.get(path)["records"], field)
    }

    pub fn follow(&self, path: &str, headers: Headers<'_>) -> Events {
        let headers = [headers, &[("accept", "text/event-stream")]].concat();
        let response = self.begin(&format!("GET {path}"), &headers, b"");
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Events(BufReader::new(response.into_body().into_reader()))
    }

    /// A connection on which `text` has been sent, for what a proper client would not do.
    pub fn connect(&self, text: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    }

    fn begin(
        &self,
        line: &str,
        headers: Headers<'_>,
        body: &[u8],
    ) -> ureq::http::Response<ureq::Body> {
        let (method, path) = line.split_once(' ').unwrap();
        let request =
            Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let agent = self.agent.lock().unwrap().clone();
        let response = match method {
            "GET" | "HEAD" | "DELETE" => agent.run(request.body(()).unwrap()).unwrap(),
            _ => agent.run(request.body(body).unwrap()).unwrap(),
        };
        // A refusal may leave the body unread. The server then closes the connection without saying so.
        if !body.is_empty() && response.status().as_u16() >= 400 {
            *self.agent.lock().unwrap() = new_agent();
        }
        response
    }
}

fn new_agent() -> ureq::Agent {
    let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
    config.timeout_global(Some(PATIENCE)).build().into()
}

impl Drop for Server {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.stop();
        }
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub bytes: Vec<u8>,
}

impl Reply {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.bytes).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.bytes).unwrap()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    /// Asserts a problem with this status and code, such as `404 topic_not_found`, whose detail has `words`.
    #[track_caller]
    pub fn refused(&self, expected: &str, words: &str) -> Value {
        let problem = self.json();
        let found = format!("{} {}", self.status, problem["code"].as_str().unwrap_or_default());
        assert_eq!(found, expected, "{problem}");
        assert_eq!(self.header("content-type"), "application/problem+json");
        assert_eq!(problem["status"], self.status);
        assert!(problem["detail"].as_str().unwrap().contains(words), "no {words:?} in {problem}");
        problem
    }
}

pub struct Events(BufReader<ureq::BodyReader<'static>>);

impl Events {
    /// The lines up to the next blank one, or `None` when the stream has ended in good order.
    pub fn block(&mut self) -> Option<String> {
        let lines = self.0.by_ref().lines().map(Result::unwrap);
        let lines: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        (!lines.is_empty()).then(|| lines.join("\n"))
    }

    /// The next block that is not a comment.
    pub fn event(&mut self) -> Option<String> {
        std::iter::from_fn(|| self.block()).find(|block| !block.starts_with(':'))
    }

    /// The next event's id and record.
    pub fn record(&mut self) -> (String, Value) {
        self.starting_with("id: ")
    }

    /// The id and the data of the next event, which must have this type.
    pub fn of_type(&mut self, name: &str) -> (String, Value) {
        self.starting_with(&format!("event: {name}\nid: "))
    }

    fn starting_with(&mut self, start: &str) -> (String, Value) {
        let event = self.event().unwrap();
        let (id, data) = event.strip_prefix(start).expect(&event).split_once("\ndata: ").unwrap();
        (id.to_owned(), serde_json::from_str(data).unwrap())
    }
}

pub fn column(rows: &Value, field: &str) -> String {
    let cell =
        |row: &Value| row[field].as_str().map_or_else(|| row[field].to_string(), str::to_owned);
    rows.as_array().unwrap().iter().map(cell).collect::<Vec<_>>().join(" ")
}

/// All that the server sends before it closes the connection.
pub fn rest_of(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}
