//! Clients that are slow, large or caught by a shutdown.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use lowwater_http::{Limits, Options};
use lowwater_net::Seats;
use serde_json::json;

use crate::server::{Server, rest_of};

const UPLOAD: &str = "POST /v1/topics/t/raw?split=lines HTTP/1.1\r\nhost: localhost\r\n";
const BRIEF: Duration = Duration::from_millis(200);

/// An upload whose handler is running and waits for `bytes` of body.
fn upload_under_way(server: &Server, bytes: usize) -> TcpStream {
    let mut stream =
        server.connect(&format!("{UPLOAD}expect: 100-continue\r\ncontent-length: {bytes}\r\n\r\n"));
    let mut go_ahead = [0; 25];
    stream.read_exact(&mut go_ahead).unwrap();
    assert_eq!(&go_ahead, b"HTTP/1.1 100 Continue\r\n\r\n");
    stream
}

#[test]
fn a_client_that_sends_too_much_still_gets_the_reason() {
    let server = Server::limited(Limits { request_bytes: 1024, ..Limits::default() });
    let body = "x".repeat(16 << 20);
    server.call("POST /v1/topics/t/raw", &body).refused("413 request_too_large", "1KiB");
    let chunked =
        format!("{UPLOAD}transfer-encoding: chunked\r\n\r\n1000000\r\n{body}\r\n0\r\n\r\n");
    assert!(rest_of(server.connect(&chunked)).contains("request_too_large"));
}

#[test]
fn a_body_that_stalls_or_is_cut_short_stores_nothing() {
    let server = Server::limited(Limits { stall_timeout: BRIEF, ..Limits::default() });
    let half = format!("{UPLOAD}content-length: 100\r\n\r\nonly\nthis\n");
    assert!(rest_of(server.connect(&half)).contains("request_timeout"));
    let cut = server.connect(&half);
    cut.shutdown(Shutdown::Write).unwrap();
    assert!(!rest_of(cut).contains("200 OK"));
    assert_eq!(server.get("/v1/topics"), json!({"topics": []}));
}

/// A connection on which a request has been sent, and then the end of the input.
fn half_closed(server: &Server, head: &str, body: &str) -> TcpStream {
    let stream = server.connect(&format!("{head}content-length: {}\r\n\r\n{body}", body.len()));
    stream.shutdown(Shutdown::Write).unwrap();
    stream
}

#[test]
fn a_client_that_stops_sending_is_answered_but_not_waited_for() {
    let server = Server::start();
    assert!(rest_of(half_closed(&server, UPLOAD, "1")).contains(r#""offset":0"#));
    for (line, body) in [
        ("GET /v1/topics/t/records?offset=latest&wait=1h", ""),
        ("GET /v1/topics/t/partitions/0/records?offset=1&wait=1h", ""),
        ("POST /v1/groups/g/poll", r#"{"topics":["t"],"start":"latest","wait":"1h"}"#),
    ] {
        let reply = rest_of(half_closed(&server, &format!("{line} HTTP/1.1\r\n"), body));
        assert!(reply.contains(r#"{"records":[],"#), "{reply}");
    }
}

#[test]
fn a_stream_outlasts_a_half_close_and_frees_its_seat_at_a_close() {
    let limits = Limits { keep_alive_interval: Duration::from_secs(3600), ..Limits::default() };
    let options = || Options { seats: Seats::new(2), limits: limits.clone(), ..Options::default() };
    let server = Server::with(options());
    server.ok("PUT /v1/topics/t", "");
    let head = "GET /v1/topics/t/records HTTP/1.1\r\naccept: text/event-stream\r\n";
    let lines = |stream| BufReader::new(stream).lines().map(Result::unwrap);
    let mut events = lines(half_closed(&server, head, ""));
    // The opening, and the two comments that find out whether the client is still there.
    events.by_ref().filter(|line| line == ": keep-alive").nth(2).unwrap();
    server.ok("POST /v1/topics/t/raw", "1");
    assert!(events.any(|line| line.starts_with("data: {\"topic\"")));

    // One seat is that of the connection which makes the topic.
    let server = Server::with(options());
    server.ok("PUT /v1/topics/t", "");
    let mut seated = 0;
    for _ in 0..1200 {
        let mut events = lines(server.connect(&format!("{head}\r\n")));
        seated += usize::from(events.any(|line| line == ": keep-alive"));
        if seated == 2 {
            return;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    panic!("a client that has gone still has its seat");
}

#[test]
fn a_body_that_is_still_coded_or_only_a_part_is_refused() {
    let server = Server::start();
    for codings in ["gzip, chunked", "gzip\r\ntransfer-encoding: chunked", "chunked, chunked"] {
        let head = format!("{UPLOAD}connection: close\r\ntransfer-encoding: {codings}\r\n");
        let reply = rest_of(server.connect(&format!("{head}\r\n1\r\nx\r\n0\r\n\r\n")));
        assert!(reply.starts_with("HTTP/1.1 501") && reply.contains("Content-Encoding"), "{reply}");
    }
    assert_eq!(server.get("/v1/topics"), json!({"topics": []}));

    server.ok("PUT /v1/topics/kv", r#"{"config":{"cleanup.policy":"compact","table":true}}"#);
    server.ok("PUT /v1/topics/kv/keys/k", "1234");
    let part = server.send("PUT /v1/topics/kv/keys/k", &[("content-range", "bytes 0-0/4")], "9");
    part.refused("400 invalid_request", "Content-Range");
    assert_eq!(server.get("/v1/topics/kv/keys/k"), 1234);
}

#[test]
fn headers_that_never_end_lose_their_connection() {
    let server = Server::limited(Limits { header_timeout: BRIEF, ..Limits::default() });
    assert_eq!(rest_of(server.connect(UPLOAD)), "");
}

#[test]
fn a_claimed_length_takes_no_memory_from_others() {
    let server = Server::budgeted("1MiB", Duration::ZERO);
    let _claims = [(); 8].map(|()| {
        let mut upload = upload_under_way(&server, 60 << 20);
        upload.write_all(b"x").unwrap();
        upload
    });
    server.ok("POST /v1/topics/t/raw", "x".repeat(512 << 10));
}

#[test]
fn uploads_that_together_exceed_the_budget_all_finish() {
    let server = Server::budgeted("256KiB", Duration::from_secs(60));
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| server.ok("POST /v1/topics/t/raw", "x".repeat(900 << 10)));
        }
    });
    assert_eq!(server.get("/v1/topics/t")["partitions"][0]["high_water_mark"], 4);
}

#[test]
fn a_reader_that_stops_reading_is_dropped_and_holds_up_no_writer() {
    let server =
        Server::limited(Limits { stall_timeout: Duration::from_secs(1), ..Limits::default() });
    server.ok("PUT /v1/topics/t", "");
    let mut reader = server.connect(
        "GET /v1/topics/t/records HTTP/1.1\r\nhost: localhost\r\naccept: text/event-stream\r\n\r\n",
    );
    // Each byte is escaped as six, which soon fills the kernel's buffers.
    for _ in 0..8 {
        server.ok("POST /v1/topics/t/raw", vec![1; 900 << 10]);
    }
    // To read would end the stall, so notice the drop by writing.
    let is_dropped = (0..1200).find_map(|_| {
        std::thread::sleep(Duration::from_millis(50));
        reader.write_all(b"\n").err().map(|error| error.kind())
    });
    assert!(matches!(is_dropped, Some(ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)));
}

#[test]
fn shutdown_ends_streams_and_long_polls_and_finishes_uploads() {
    let mut server =
        Server::limited(Limits { shutdown_grace: Duration::from_secs(60), ..Limits::default() });
    server.ok("PUT /v1/topics/quiet", "");
    let mut events = server.follow("/v1/topics/quiet/records", &[]);
    let mut upload = upload_under_way(&server, 4);
    // The reply to the first of two pipelined requests shows that the server has the second.
    let mut poll = server.connect(
        "HEAD /healthz HTTP/1.1\r\n\r\nGET /v1/topics/quiet/records?wait=1h HTTP/1.1\r\n\r\n",
    );
    poll.read_exact(&mut [0]).unwrap();
    server.get("/healthz");
    std::thread::scope(|scope| {
        scope.spawn(|| server.stop());
        assert_eq!(events.event(), None);
        assert!(rest_of(poll).contains("{\"records\":[]"));
        upload.write_all(b"last").unwrap();
        assert!(rest_of(upload).starts_with("HTTP/1.1 200"));
    });
    assert_eq!(server.restart().read("/v1/topics/t/records", "value_text"), "last");
}

#[test]
fn shutdown_does_not_wait_for_ever() {
    let mut server = Server::limited(Limits { shutdown_grace: BRIEF, ..Limits::default() });
    let upload = upload_under_way(&server, 4);
    server.stop();
    assert_eq!(rest_of(upload), "");
}
