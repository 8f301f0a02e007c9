use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::join_all;
use lowwater_peer::CallError::{Lost, Unreachable};
use lowwater_peer::Link;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio::{join, select};

use crate::node::{Node, fails, pattern, reaches, say, too_much};

pub async fn check_large_message(link: &Link, length: usize) {
    let whole = pattern(length);
    let cuts = [0, 3, 3, 600, 70_000, 70_001, length - 1, length];
    let pieces = cuts.windows(2).map(|cut| whole.slice(cut[0]..cut[1])).collect();
    let (large, small) = join!(link.call(pieces), say(link, "small"));
    assert!(large.unwrap() == whole);
    assert_eq!(small.unwrap(), "small");
}

pub async fn check_stream(link: &Link, service: u8) {
    let (mut stream, sent) = (link.open_stream(service).await.unwrap(), pattern(1 << 20));
    stream.write_all(&sent).await.unwrap();
    stream.shutdown().await.unwrap();
    let mut received = Vec::new();
    stream.read_to_end(&mut received).await.unwrap();
    assert!(received == [&[service], &sent[..]].concat());
}

#[tokio::test]
async fn calls_at_once_share_one_dial_and_each_gets_its_own_reply() {
    let node = Node::start().await;
    let link = node.link();
    let requests: Vec<_> = (0..1500).map(pattern).collect();
    let replies = join_all(requests.iter().map(|request| link.call(vec![request.clone()]))).await;
    for (reply, request) in replies.into_iter().zip(requests) {
        assert_eq!(reply.unwrap(), request);
    }
    assert_eq!(link.call(Vec::new()).await.unwrap(), Bytes::new());
    assert_eq!(node.greetings(), 1);
}

#[tokio::test]
async fn a_message_has_an_exact_allocation_of_its_own() {
    let node = Node::start().await;
    let reply = say(&node.link(), "seven b").await.unwrap();
    assert_eq!(reply.try_into_mut().unwrap().capacity(), 7);
}

#[tokio::test]
async fn a_reply_overtakes_a_slower_one() {
    let node = Node::start().await;
    let link = node.link();
    let (slow, ()) = join!(say(&link, "hold"), async {
        reaches(&node.echo.begun, 1).await;
        assert_eq!(say(&link, "quick").await.unwrap(), "quick");
        node.echo.is_released.send_replace(true);
    });
    assert_eq!(slow.unwrap(), "hold");
}

#[tokio::test]
async fn a_message_larger_than_the_queue_gets_through() {
    let node = Node::start().await;
    check_large_message(&node.link(), 65 << 20).await;
}

#[tokio::test]
async fn a_call_cancelled_before_it_is_sent_never_runs() {
    let node = Node::start().await;
    let link = node.link();
    assert!(say(&link, "cancelled").now_or_never().is_none());
    assert_eq!(say(&link, "a").await.unwrap(), "a");
    assert_eq!((*node.echo.begun.borrow(), node.greetings()), (1, 1));
}

#[tokio::test]
async fn the_reply_to_a_cancelled_call_goes_to_no_one_else() {
    let node = Node::start().await;
    let link = node.link();
    select! {
        _ = say(&link, "hold") => panic!("it was not released"),
        () = reaches(&node.echo.begun, 1) => {}
    }
    node.echo.is_released.send_replace(true);
    assert_eq!(say(&link, "a").await.unwrap(), "a");
    assert_eq!((*node.echo.finished.borrow(), node.greetings()), (2, 1));
}

#[tokio::test]
async fn calls_past_the_bound_wait_their_turn() {
    let node = Node::start().await;
    let (link, mut calls) = (Arc::new(node.link()), JoinSet::new());
    for _ in 0..8200 {
        let link = link.clone();
        calls.spawn(async move { say(&link, "hold").await });
    }
    reaches(&node.echo.begun, 8192).await;
    say(&node.link(), "through another link").await.unwrap();
    assert_eq!(*node.echo.begun.borrow(), 8193);
    node.echo.is_released.send_replace(true);
    assert!(calls.join_all().await.into_iter().all(|reply| reply.unwrap() == "hold"));
}

#[tokio::test]
async fn a_call_that_cannot_be_answered_fails_alone() {
    let node = Node::start().await;
    let link = node.link();
    fails(link.call(too_much()).await, Unreachable, "a request of 201326593 bytes");
    fails(say(&link, "too much").await, Lost, "reply of 201326593 bytes");
    fails(say(&link, "panic").await, Lost, "panicked");
    assert_eq!(say(&link, "a").await.unwrap(), "a");
    assert_eq!(node.greetings(), 1);
}

#[tokio::test]
async fn a_shutdown_closes_connections_and_lets_calls_run_to_their_end() {
    let node = Node::start().await;
    let (link, echo) = (node.link(), node.echo.clone());
    let (outcome, ()) = join!(say(&link, "hold"), async {
        reaches(&echo.begun, 1).await;
        node.stop().await;
    });
    fails(outcome, Lost, "");
    echo.is_released.send_replace(true);
    reaches(&echo.finished, 1).await;
}

#[tokio::test]
async fn each_stream_is_a_connection_that_names_its_service() {
    let node = Node::start().await;
    let link = node.link();
    join!(check_stream(&link, 0), check_stream(&link, 255));
    assert_eq!(node.greetings(), 2);
}
