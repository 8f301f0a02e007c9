use lowwater_peer::CallError::Lost;
use lowwater_peer::MAX_MESSAGE_BYTES;
use tokio::join;

use crate::node::{Node, fails, link_to, listen, logged_once, say};
use crate::wire::{PING, PONG, REPLY, REQUEST, Wire, frame, header};

#[tokio::test]
async fn frames_are_as_drawn() {
    let node = Node::start().await;
    let mut wire = Wire::dialer(&node.address).await;
    wire.send(&frame(PING, 0, b"")).await;
    assert_eq!(wire.take(13).await, frame(PONG, 0, b""));
    wire.send(&frame(REQUEST, u64::MAX, b"abc")).await;
    assert_eq!(wire.take(16).await, frame(REPLY, u64::MAX, b"abc"));
}

#[tokio::test]
async fn the_acceptor_closes_on_a_frame_that_breaks_a_rule() {
    for (bytes, words) in [
        (header(REQUEST, 0, MAX_MESSAGE_BYTES + 1), "over the limit"),
        (header(PING, 0, 1), "over the limit"),
        (header(REPLY, 0, 0), "a Reply to the side that accepted"),
        (vec![0xff; 13], "unknown kind 255"),
        (frame(REQUEST, 0, b"hold").repeat(8193), "more than 8192 calls"),
    ] {
        let node = Node::start().await;
        let mut wire = Wire::dialer(&node.address).await;
        wire.send(&bytes).await;
        wire.rest().await;
        logged_once(words);
        assert_eq!(say(&node.link(), "a").await.unwrap(), "a");
    }
}

#[tokio::test]
async fn the_dialer_closes_on_a_frame_that_breaks_a_rule() {
    let (listener, address) = listen().await;
    let link = link_to(&address);
    for (bytes, words) in [
        (header(REPLY, 0, MAX_MESSAGE_BYTES + 1), "over the limit"),
        (header(REPLY, 77, 0), "an answer to no call"),
        (header(REQUEST, 0, 0), "a Request to the side that dialed"),
        (vec![0xff; 13], "unknown kind 255"),
    ] {
        let (outcome, _) = join!(say(&link, "a"), async {
            let mut wire = Wire::acceptor(&listener).await;
            wire.send(&bytes).await;
            wire.rest().await
        });
        fails(outcome, Lost, words);
    }
}
