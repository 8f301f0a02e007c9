//! A blocking client of the HTTP interface. Every request passes through [`Client::send`].
//!
//! This crate is internal to lowwater, and any release may change it.

mod position;
mod record;
mod reply;
mod retry;
pub mod time;
mod tls;
mod url;

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use lowwater_api::{Partition, Problem, Topic, requests};
use serde::{Deserialize, Serialize};
use ureq::http::{Method, Request};
use ureq::{Agent, Proxy, Timeout};

use lowwater_command::{Error, Result, failure};

pub use position::Position;
pub use record::Record;
pub use reply::{Reply, parse};
pub use retry::retry;
pub use url::{BaseUrl, DEFAULT_URL, encode, group_path, topic_path};

const JSON: &str = "application/json";
const NDJSON: &str = "application/x-ndjson";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than any long poll that a command makes.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);
/// Compacting a large topic takes as long as reading and writing it.
const RETENTION_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);
/// The largest record, were every byte of it escaped, fits.
const MAX_REPLY_BYTES: u64 = 512 << 20;

#[derive(Clone)]
pub struct Client {
    agent: Agent,
    url: BaseUrl,
    authorization: Option<String>,
    timeout: Duration,
    retry_for: Duration,
}

impl Client {
    pub fn new(url: &str, token: Option<&str>, ca_cert: Option<&Path>) -> Result<Self> {
        let url = BaseUrl::parse(url)?;
        let token = token.map(str::trim).filter(|token| !token.is_empty());
        if token.is_some_and(|token| token.contains(char::is_control)) {
            return Err(failure!(
                "the token contains a control character; check how it was copied"
            ));
        }
        // An https proxy needs roots too, but reading the system's would slow every local command.
        let proxy = if url.is_local() { None } else { Proxy::try_from_env() };
        let mut config = Agent::config_builder();
        if url.is_tls || proxy.is_some() {
            config = config.tls_config(tls::config(ca_cert)?);
        }
        let config = config
            .proxy(proxy)
            .http_status_as_error(false)
            .max_redirects(0)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .user_agent(concat!("lowwater/", env!("CARGO_PKG_VERSION")));
        let authorization = token.map(|token| format!("Bearer {token}"));
        let agent = config.build().new_agent();
        Ok(Self { agent, url, authorization, timeout: REQUEST_TIMEOUT, retry_for: Duration::ZERO })
    }

    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    /// A client that waits this long for a cluster to have leaders again. Its requests must be
    /// safe to repeat.
    pub fn retrying(&self, retry_for: Duration) -> Self {
        Self { retry_for, ..self.clone() }
    }

    /// A client of another node of the same cluster, at `host:port`.
    pub fn at(&self, authority: &str) -> Result<Self> {
        Ok(Self { url: self.url.with_authority(authority)?, ..self.clone() })
    }

    pub fn url(&self) -> &BaseUrl {
        &self.url
    }

    /// The value of the `Authorization` header.
    pub fn authorization(&self) -> Option<&str> {
        self.authorization.as_deref()
    }

    pub fn get(&self, path: &str) -> Result<Reply> {
        self.send(Method::GET, path, &[], None)
    }

    /// Asks for a record a line.
    pub fn get_lines(&self, path: &str) -> Result<Reply> {
        self.send(Method::GET, path, &[("accept", NDJSON)], None)
    }

    /// Asks for the lines that follow a cursor, which may be too long for a URL.
    pub fn get_lines_after(&self, path: &str, cursor: &str) -> Result<Reply> {
        let body = to_json(&requests::Place { cursor: Some(cursor.into()) });
        self.send(Method::POST, path, &[("accept", NDJSON)], Some((JSON, &body)))
    }

    pub fn delete(&self, path: &str) -> Result<Reply> {
        self.send(Method::DELETE, path, &[], None)
    }

    pub fn send_json(&self, method: Method, path: &str, body: &impl Serialize) -> Result<Reply> {
        self.send(method, path, &[], Some((JSON, &to_json(body))))
    }

    /// Sends a record a line.
    pub fn post_lines(&self, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Result<Reply> {
        self.send(Method::POST, path, headers, Some((NDJSON, body)))
    }

    pub fn topic(&self, name: &str) -> Result<Topic> {
        self.get(&topic_path(name))?.parse()
    }

    /// The offset of the first record that a read of one partition from `start` gives, or else the
    /// offset at which it would wait for one.
    pub fn locate(&self, topic: &str, partition: u32, start: Position) -> Result<u64> {
        #[derive(Deserialize)]
        struct Placed {
            offset: u64,
        }
        let (topic, start) = (topic_path(topic), start.parameter());
        let page = self
            .get_lines(&format!("{topic}/partitions/{partition}/records?{start}&max_records=1"))?;
        let first = page.lines().next().map(parse::<Placed>).transpose()?;
        first.map_or_else(|| page.next_offset(), |it| Ok(it.offset))
    }

    /// Returns when retention and compaction have been applied.
    pub fn run_retention(&self, topic_path: &str) -> Result<Reply> {
        let path = format!("{topic_path}/retention/run");
        self.with_timeout(RETENTION_TIMEOUT).send(Method::POST, &path, &[], Some((JSON, b"")))
    }

    /// `body` is a content type and the content.
    fn send(
        &self,
        method: Method,
        path: &str,
        headers: &[(&str, &str)],
        body: Option<(&str, &[u8])>,
    ) -> Result<Reply> {
        let lacks_leader =
            |error: &Error| matches!(error, Error::Refused(it) if it.code == "unavailable");
        retry(self.retry_for, lacks_leader, || self.send_once(&method, path, headers, body))
    }

    fn send_once(
        &self,
        method: &Method,
        path: &str,
        headers: &[(&str, &str)],
        body: Option<(&str, &[u8])>,
    ) -> Result<Reply> {
        url::check_path(path)?;
        let uri = format!("{}{path}", self.url);
        let mut request = Request::builder().method(method).uri(uri);
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        if let Some(authorization) = &self.authorization {
            request = request.header("authorization", authorization);
        }
        let response = match body {
            Some((kind, bytes)) => self.run(request.header("content-type", kind).body(bytes)),
            None => self.run(request.body(())),
        };
        let (head, body) = response.map_err(|error| self.unanswered(error))?.into_parts();
        let body = body.into_with_config().limit(MAX_REPLY_BYTES).read_to_vec();
        let body = body.map_err(|error| self.unanswered(error))?;
        if head.status.is_success() {
            Ok(Reply { headers: head.headers, body })
        } else {
            Err(refusal(&self.url, head.status.as_u16(), &body))
        }
    }

    fn run(
        &self,
        request: ureq::http::Result<Request<impl ureq::AsSendBody>>,
    ) -> Result<ureq::http::Response<ureq::Body>, ureq::Error> {
        let request = self.agent.configure_request(request?).timeout_global(Some(self.timeout));
        self.agent.run(request.build())
    }

    fn unanswered(&self, error: ureq::Error) -> Error {
        use ErrorKind::{AddrNotAvailable, ConnectionRefused, HostUnreachable, NetworkUnreachable};
        if let Some(why) = tls::explain(&error) {
            return failure!("no secure connection to {}: {why}", self.url);
        }
        let never_connected = match &error {
            ureq::Error::Io(error) => matches!(
                error.kind(),
                ConnectionRefused | HostUnreachable | NetworkUnreachable | AddrNotAvailable
            ),
            ureq::Error::Timeout(step) => matches!(step, Timeout::Resolve | Timeout::Connect),
            ureq::Error::HostNotFound
            | ureq::Error::ConnectionFailed
            | ureq::Error::ConnectProxyFailed(_) => true,
            _ => false,
        };
        let url = self.url.to_string();
        let cause = match error {
            ureq::Error::Io(error) => error.to_string(),
            other => other.to_string(),
        };
        if never_connected { Error::NoBroker { url, cause } } else { Error::NoReply { url, cause } }
    }
}

fn to_json(body: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(body).expect("bodies have only strings for keys")
}

/// The error for a reply whose status is not 2xx.
pub fn refusal(url: &BaseUrl, status: u16, body: &[u8]) -> Error {
    Error::Refused(serde_json::from_slice(body).unwrap_or_else(|_| Box::new(Problem { status,
        detail: match status {
            429 | 500.. => format!("{url} answered with status {status}, as a proxy does when it is busy or the broker is away"),
            _ => format!("{url} answered with status {status}; check that --url names a broker"),
        },
        ..Problem::default() })))
}

/// The partition that was `chosen`, or else the only one, where `purpose` needs just one.
pub fn one_partition<'a>(
    topic: &'a Topic,
    chosen: Option<u32>,
    purpose: &str,
) -> Result<&'a Partition> {
    let (name, last) = (&topic.name, topic.partitions.len().saturating_sub(1));
    match (chosen, topic.partitions.as_slice()) {
        (None, [only]) => Ok(only),
        (None, _) => Err(failure!(
            "{purpose} needs one partition; add --partition, from 0 to {last} for topic {name}"
        )),
        (Some(chosen), all) => all.iter().find(|it| it.partition == chosen).ok_or_else(|| {
            failure!("topic {name} has no partition {chosen}; choose from 0 to {last}")
        }),
    }
}
