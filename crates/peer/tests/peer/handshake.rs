use lowwater_peer::CallError::{Refused, Unreachable};
use lowwater_peer::Trust;
use tokio::join;

use crate::node::{Node, SECRET, fails, link_to, listen, logged_once, say};
use crate::wire::{OPENING, Wire, hello, proof};

#[test]
fn debug_does_not_show_the_secret() {
    assert_eq!(format!("{:?}", Trust::new(SECRET)), "Trust { tls: None, .. }");
}

#[tokio::test]
async fn a_dialer_with_another_secret_never_reaches_the_host() {
    let node = Node::start().await;
    let link = node.link_with(Trust::new("other"), "hello");
    fails(say(&link, "a").await, Refused, "another cluster secret");
    fails(link.open_stream(1).await, Refused, "another cluster secret");
    assert_eq!(node.greetings(), 0);
    logged_once("another cluster secret");
}

#[tokio::test]
async fn an_acceptor_with_another_secret_is_sent_no_request() {
    let (listener, address) = listen().await;
    let link = link_to(&address);
    let impostor = Wire::acceptor_with(&listener, |said| proof("other", "acceptor", said));
    let (outcome, wire) = join!(say(&link, "a"), impostor);
    fails(outcome, Refused, "another cluster secret");
    assert_eq!(wire.rest().await, b"");
}

#[tokio::test]
async fn a_dialers_proof_cannot_be_replayed() {
    let node = Node::start().await;
    let (mut first, challenge) = Wire::challenged(&node.address).await;
    let recorded = proof(SECRET, "dialer", &[OPENING, &hello(), &challenge]);
    first.send(&recorded).await;
    assert_eq!(first.take(1).await, [0]);

    let (mut second, _) = Wire::challenged(&node.address).await;
    second.send(&recorded).await;
    assert_eq!(second.rest().await, [2]);
    assert_eq!(node.greetings(), 1);
}

#[tokio::test]
async fn an_acceptors_proof_cannot_be_replayed() {
    let (listener, address) = listen().await;
    let (link, mut recorded) = (link_to(&address), Vec::new());
    let honest = Wire::acceptor_with(&listener, |said| {
        recorded = proof(SECRET, "acceptor", said);
        recorded.clone()
    });
    join!(link.open_stream(1), honest).0.unwrap();
    let (outcome, _wire) = join!(link.open_stream(1), Wire::acceptor_with(&listener, |_| recorded));
    fails(outcome, Refused, "another cluster secret");
}

#[tokio::test]
async fn the_proof_covers_the_purpose_the_service_and_the_greeting() {
    let node = Node::start().await;
    for position in [32, 33, 36] {
        let (mut wire, challenge) = Wire::challenged(&node.address).await;
        let mut meant = hello();
        meant[position] ^= 1;
        wire.send(&proof(SECRET, "dialer", &[OPENING, &meant, &challenge])).await;
        assert_eq!(wire.rest().await, [2]);
    }
}

#[tokio::test]
async fn both_sides_name_both_versions() {
    let why = "version 9 of the peer protocol, and this node version 2";
    check_refused_either_way(b"LOWPEER\n\0\x09\0", why).await;
}

#[tokio::test]
async fn a_node_of_the_first_release_is_refused_with_the_way_to_upgrade() {
    let why = "a cluster of 2d0f4d6 is stopped as a whole, once, and started again with the new";
    check_refused_either_way(b"LOWPEER\n\0\x01\0", why).await;
}

async fn check_refused_either_way(opening: &[u8], why: &str) {
    let node = Node::start().await;
    let mut wire = Wire::connect(&node.address).await;
    wire.send(opening).await;
    assert_eq!(wire.rest().await, OPENING);
    logged_once(why);

    let (listener, address) = listen().await;
    let link = link_to(&address);
    let (outcome, _) = join!(say(&link, "a"), answer_with(&listener, opening));
    fails(outcome, Refused, why);
}

async fn answer_with(listener: &tokio::net::TcpListener, bytes: &[u8]) {
    let mut wire = Wire::accept(listener).await;
    wire.take(OPENING.len()).await;
    wire.send(bytes).await;
}

#[tokio::test]
async fn the_hosts_reason_reaches_the_dialer_and_the_log_escaped() {
    let node = Node::start().await;
    let link = node.link_with(Trust::new(SECRET), "refuse cluster \"é\"\n\x1b[2J");
    let escaped = r#"cluster "é"\n\u{1b}[2J"#;
    fails(say(&link, "a").await, Refused, escaped);
    logged_once(escaped);
}

#[tokio::test]
async fn a_greeting_that_is_too_long_is_refused_on_either_side() {
    let node = Node::start().await;
    let greeting = "g".repeat(4096);
    assert_eq!(say(&node.link_with(Trust::new(SECRET), &greeting), "a").await.unwrap(), "a");
    assert_eq!(*node.echo.greetings.lock(), [greeting.as_bytes()]);
    let link = node.link_with(Trust::new(SECRET), &(greeting + "g"));
    fails(say(&link, "a").await, Refused, "4097 bytes is over the limit");

    let mut wire = Wire::connect(&node.address).await;
    wire.send(&[OPENING, &[0; 34], &[0xff; 2]].concat()).await;
    assert_eq!(wire.rest().await, OPENING);
    logged_once("65535 bytes is over the limit");
}

#[tokio::test]
async fn clients_of_other_protocols_are_closed_and_logged_once() {
    let node = Node::start().await;
    let kafka = b"\0\0\0\x0a\0\x12\0\0\0\0\0\x01\xff\xff";
    for request in [&b"GET / HTTP/1.1\r\n\r\n"[..], kafka] {
        let mut wire = Wire::connect(&node.address).await;
        wire.send(request).await;
        assert_eq!(wire.rest().await, b"");
    }
    logged_once("does not speak lowwater's peer protocol");
}

#[tokio::test]
async fn a_server_of_another_protocol_is_told_from_one_that_hangs_up() {
    let (listener, address) = listen().await;
    let link = link_to(&address);
    let (outcome, ()) = join!(link.open_stream(1), answer_with(&listener, b"HTTP/1.1 400 Bad\r\n"));
    fails(outcome, Refused, "does not speak lowwater's peer protocol");
    let (outcome, ()) = join!(link.open_stream(1), answer_with(&listener, b""));
    fails(outcome, Unreachable, "closed the connection");
}

#[tokio::test]
async fn unproved_connections_are_bounded_and_do_not_disturb_proved_ones() {
    let node = Node::start().await;
    let link = node.link();
    say(&link, "a").await.unwrap();
    let mut crowd = Vec::new();
    for _ in 0..128 {
        crowd.push(Wire::challenged(&node.address).await.0);
    }
    assert_eq!(Wire::connect(&node.address).await.rest().await, b"");
    logged_once("too many are shaking hands");
    assert_eq!(say(&link, "b").await.unwrap(), "b");

    let mut leaver = crowd.pop().unwrap();
    leaver.send(&[0; 32]).await;
    leaver.rest().await;
    assert_eq!(say(&node.link(), "c").await.unwrap(), "c");
}
