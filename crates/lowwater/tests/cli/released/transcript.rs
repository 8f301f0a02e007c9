//! Sends the requests that a release was sent, and compares the replies with those that it gave.

use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use super::kafka::{Call, Connection};
use crate::cluster::nodes::ADMIN;
use crate::harness::{Broker, eventually};

pub struct Node {
    pub broker: Broker,
    /// The address of its Kafka listener.
    pub kafka: String,
}

/// The first line: how to commit the transaction that was open.
#[derive(Deserialize)]
struct Opening {
    end_transaction: Vec<String>,
    /// False after a restore, which aborts it.
    may_commit: bool,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Ending {
    Committed,
    Aborted,
}

#[derive(Deserialize)]
struct Line {
    /// Set if the reply depends on how the open transaction ended.
    #[serde(rename = "if")]
    only_if: Option<Ending>,
    #[serde(flatten)]
    step: Step,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Step {
    Http(Exchange),
    Kafka(Call),
    SignIn { scram: String, user: String, token: String },
}

#[derive(Deserialize)]
struct Exchange {
    /// The method and the path.
    http: String,
    token: Option<String>,
    key: Option<String>,
    #[serde(default)]
    body: String,
    status: u16,
    reply: Option<Value>,
    text: Option<String>,
}

pub struct Transcript {
    opening: Opening,
    lines: Vec<Line>,
}

impl Transcript {
    pub fn read(path: &Path) -> Self {
        let text = std::fs::read_to_string(path).unwrap();
        let mut lines = text.lines();
        let opening = serde_json::from_str(lines.next().unwrap()).unwrap();
        Self { opening, lines: lines.map(|line| serde_json::from_str(line).unwrap()).collect() }
    }

    /// Fails with every difference. The nodes take turns at answering.
    pub fn check(&self, nodes: &[Node]) {
        let listeners = Vec::from_iter(nodes.iter().map(|node| &*node.kafka));
        let ending = self.opening.end_transaction(&listeners);
        let mut differences = Vec::new();
        for ((number, line), node) in (2..).zip(&self.lines).zip(nodes.iter().cycle()) {
            let outcome = match &line.step {
                _ if line.only_if.is_some_and(|it| it != ending) => continue,
                Step::Http(exchange) => exchange.check(&node.broker),
                Step::Kafka(call) => call.check(&listeners),
                Step::SignIn { scram, user, token } => {
                    let connection = Connection::sign_in(&node.kafka, scram, user, token);
                    connection.map(drop).map_err(|fault| format!("{user} by {scram}: {fault}"))
                }
            };
            differences.extend(outcome.err().map(|it| format!("line {number}: {it}")));
        }
        assert!(differences.is_empty(), "transaction {ending:?}\n{}", differences.join("\n"));
    }
}

impl Opening {
    /// Either the commit works, or the transaction has timed out and its producer is fenced.
    fn end_transaction(&self, listeners: &[&str]) -> Ending {
        let end = Call {
            kafka: "EndTxn".into(),
            key: 26,
            version: 1,
            request: self.end_transaction.clone(),
            reply: vec!["i32:0".into(), "error:*".into()],
        };
        match &*end.send(listeners)[1] {
            "error:0" if self.may_commit => Ending::Committed,
            "error:47" => Ending::Aborted,
            // A restore also forgets the producer.
            "error:49" if !self.may_commit => Ending::Aborted,
            other => panic!("the open transaction answers {other} to a commit"),
        }
    }
}

impl Exchange {
    fn check(&self, broker: &Broker) -> Result<(), String> {
        let bearer = format!("Bearer {}", self.token.as_deref().unwrap_or(ADMIN));
        let mut headers = vec![("authorization", &*bearer)];
        headers.extend(self.key.as_deref().map(|key| ("idempotency-key", key)));
        let mut last = None;
        eventually(|| last.insert(broker.send(&self.http, &headers, &self.body)).status != 503);
        let reply = last.unwrap();
        let is_alike = reply.status == self.status
            && self.text.as_ref().is_none_or(|text| *text == reply.text)
            && self.reply.as_ref().is_none_or(|then| includes(&reply.json(), then));
        if is_alike {
            return Ok(());
        }
        Err(format!("{} now gives {} {}", self.http, reply.status, reply.text))
    }
}

/// Whether a reply says all that it said then. An object may have gained members, and a list that
/// ends in `"..."` may have gained items.
fn includes(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            then.iter().all(|(name, then)| now.get(name).is_some_and(|now| includes(now, then)))
        }
        (Value::Array(now), Value::Array(then)) => match then.split_last() {
            Some((last, then)) if last == "..." => {
                then.iter().all(|then| now.iter().any(|now| includes(now, then)))
            }
            _ => now.len() == then.len() && now.iter().zip(then).all(|(a, b)| includes(a, b)),
        },
        _ => now == then,
    }
}
