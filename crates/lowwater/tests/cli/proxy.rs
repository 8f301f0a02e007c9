//! `produce` behind a proxy that answers for itself.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use rustix::process::Signal;

use crate::harness::{Broker, Outcome, Process, agent};

/// Takes one request a connection, and does with it as the test says.
struct Proxy {
    listener: TcpListener,
    broker: Broker,
}

struct Request {
    client: TcpStream,
    path: String,
    key: String,
    body: Vec<u8>,
}

impl Proxy {
    /// With a `produce` of two lines, up to its first write.
    fn start(options: &str) -> (Self, Process) {
        let (listener, broker) = (TcpListener::bind("127.0.0.1:0").unwrap(), Broker::start());
        broker.write("in.txt", "a\nb\n");
        let words = format!("produce t in.txt --url {} {options}", listener.local_addr().unwrap());
        let producer = Process::spawn(&mut broker.command(&words));
        let proxy = Self { listener, broker };
        proxy.accept().answer(404);
        (proxy, producer)
    }

    fn accept(&self) -> Request {
        let mut reader = BufReader::new(self.listener.accept().unwrap().0);
        let lines = (&mut reader).lines().map(Result::unwrap);
        let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
        let header = |name| head.iter().find_map(|line| line.strip_prefix(name));
        let mut body = vec![0; header("content-length: ").map_or(0, |it| it.parse().unwrap())];
        reader.read_exact(&mut body).unwrap();
        Request {
            client: reader.into_inner(),
            path: head[0].split(' ').nth(1).unwrap().to_owned(),
            key: header("idempotency-key: ").unwrap_or_default().to_owned(),
            body,
        }
    }

    fn pass_on(&self) -> Request {
        let request = self.accept();
        let passed = agent().post(format!("{}{}", self.broker.url, request.path));
        passed.header("idempotency-key", &request.key).send(&request.body).unwrap();
        request
    }
}

impl Request {
    fn answer(mut self, status: u16) {
        let head = "Content-Length: 0\r\nConnection: close";
        write!(self.client, "HTTP/1.1 {status} Status\r\n{head}\r\n\r\n").unwrap();
    }
}

#[test]
fn a_request_that_a_busy_proxy_turns_away_is_sent_again_and_stored_once() {
    let (proxy, mut producer) = Proxy::start("");
    proxy.pass_on().answer(504);
    proxy.accept().answer(429);
    assert!(producer.next_line().unwrap().contains("Trying again"));
    proxy.pass_on().answer(200);
    assert_eq!(producer.wait().1, "Stored 2 records in topic t.");
    assert_eq!(proxy.broker.run("consume t").text(), "a\nb\n");
}

#[test]
fn no_refusal_ends_the_doubt_about_an_earlier_try() {
    for status in [401, 413] {
        let (proxy, producer) = Proxy::start("");
        proxy.pass_on().answer(504);
        proxy.accept().answer(status);
        drop(proxy.listener);
        producer.fails_with(&["Lines 1 to 2 may be stored"]);
    }
    let (proxy, producer) = Proxy::start("--retry-for 100ms");
    let request = proxy.pass_on();
    drop(proxy.listener);
    request.answer(504);
    producer.fails_with(&["Lines 1 to 2 may be stored"]);
}

#[test]
fn a_signal_leaves_in_doubt_only_what_is_never_answered() {
    let (proxy, producer) = Proxy::start("");
    let _unanswered = proxy.pass_on();
    producer.signal(Signal::INT);
    producer.fails_with(&["stopped by SIGINT", "Lines 1 to 2 may be stored"]);
}
