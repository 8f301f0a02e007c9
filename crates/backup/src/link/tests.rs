//! A vault on a scripted S3 server on loopback. Only the test moves the clock.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::yield_now;
use tokio::time::{Instant, advance};

use super::Patience;
use crate::frame::OVERHEAD_BYTES;
use crate::location::configure_s3;
use crate::{Error, Vault};

const SECOND: Duration = Duration::from_secs(1);
const PART_BYTES: usize = 8 << 20;

async fn connect() -> (Vault, TcpListener) {
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", server.local_addr().unwrap());
    let variables = [
        ("AWS_ACCESS_KEY_ID", "a"),
        ("AWS_SECRET_ACCESS_KEY", "b"),
        ("AWS_ENDPOINT_URL", &endpoint),
        // No proxy of the environment applies, and the racing clock ends no handshake.
        ("AWS_PROXY_URL", &endpoint),
        ("AWS_CONNECT_TIMEOUT", "1000years"),
    ];
    let variables = variables.into_iter().map(|(name, value)| (name.into(), value.into()));
    _ = Arc::unwrap_or_clone(lowwater_net::crypto_provider()).install_default();
    let builder = configure_s3(variables, Patience::Long).unwrap().with_bucket_name("bucket");
    (Vault::on(Arc::new(builder.build().unwrap()), "s3://bucket"), server)
}

/// Runs both until the first is done. The runtime is never idle, so its clock never jumps.
async fn against<T>(request: impl Future<Output = T>, server: impl Future<Output = ()>) -> T {
    let stay_busy = async {
        loop {
            yield_now().await;
        }
    };
    tokio::select! {
        outcome = request => outcome,
        _ = async { tokio::join!(server, stay_busy) } => unreachable!(),
    }
}

/// Reads a request's head.
async fn accept(server: &TcpListener) -> BufReader<TcpStream> {
    let (mut socket, mut line) = (BufReader::new(server.accept().await.unwrap().0), String::new());
    while !line.ends_with("\r\n\r\n") && socket.read_line(&mut line).await.unwrap() > 0 {}
    socket
}

/// The same, while a client that backs off has its time go by.
async fn accept_in_time(server: &TcpListener) -> BufReader<TcpStream> {
    tokio::select! {
        biased;
        socket = accept(server) => socket,
        never = async { loop { advance(SECOND / 1000).await } } => never,
    }
}

async fn reply(mut socket: BufReader<TcpStream>, status: &str, body: &str) {
    let head = "ETag: \"e\"\r\nLast-Modified: Thu, 01 Jan 2026 00:00:00 GMT\r\nConnection: close";
    let reply =
        format!("HTTP/1.1 {status}\r\n{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    _ = socket.write_all(reply.as_bytes()).await;
}

#[tokio::test(start_paused = true)]
async fn a_part_is_uploaded_however_many_minutes_a_slow_link_needs() {
    let (vault, server) = connect().await;
    let slow_server = async {
        let (mut socket, mut second) = (accept(&server).await, vec![0; 16 << 10]);
        for _ in 0..PART_BYTES / second.len() {
            socket.read_exact(&mut second).await.unwrap();
            advance(SECOND).await;
        }
        socket.read_exact(&mut second[..OVERHEAD_BYTES as usize]).await.unwrap();
        reply(socket, "200 OK", "").await;
    };
    against(vault.write("key", Bytes::from(vec![0; PART_BYTES])), slow_server).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_is_never_answered_is_tried_again() {
    let (vault, server) = connect().await;
    let stuck_server = async {
        let _stuck = accept(&server).await;
        advance(super::time_to_send(0)).await;
        let began = Instant::now();
        let mut socket = accept_in_time(&server).await;
        assert!(began.elapsed() < super::LONGEST_SILENCE);
        socket.read_exact(&mut [0; OVERHEAD_BYTES as usize]).await.unwrap();
        reply(socket, "200 OK", "").await;
    };
    against(vault.write("key", Bytes::new()), stuck_server).await.unwrap();
}

async fn read_after_slow_downs(count: usize) -> Result<Bytes, Error> {
    let (vault, server) = connect().await;
    let busy_server = async {
        for _ in 0..count {
            reply(accept_in_time(&server).await, "503 Slow Down", "<Code>SlowDown</Code>").await;
        }
        reply(accept_in_time(&server).await, "200 OK", "content").await;
    };
    against(vault.get("key", None), busy_server).await
}

#[tokio::test(start_paused = true)]
async fn a_busy_store_is_waited_for_and_the_keys_are_not_blamed() {
    assert_eq!(read_after_slow_downs(12).await.unwrap(), "content");
    let error = read_after_slow_downs(usize::MAX).await.unwrap_err().to_string();
    assert!(error.contains("busy") && !error.contains("keys"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_server_that_has_never_answered_is_soon_given_up() {
    let ((vault, server), mut tries) = (connect().await, 0);
    let hang_up = async {
        loop {
            let socket = accept_in_time(&server).await;
            tries += 1;
            drop(socket);
        }
    };
    let error = against(vault.get("key", None), hang_up).await.unwrap_err().to_string();
    assert!(error.contains("network") && !error.contains("keys"), "{error}");
    assert_eq!(tries, super::TRIES_WITHOUT_AN_ANSWER);
}
