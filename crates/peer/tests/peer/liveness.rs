use std::time::Duration;

use futures_util::FutureExt;
use lowwater_peer::CallError::{Lost, Refused, Unreachable};
use lowwater_peer::{Link, Tcp, Trust};
use std::sync::Arc;
use tokio::join;
use tokio::net::TcpSocket;
use tokio::time::{Instant, sleep};

use crate::node::{Node, SECRET, fails, link_to, listen, pattern, reaches, say};
use crate::wire::{PING, PONG, REPLY, REQUEST, Wire, frame, header};

/// Longer than a peer may be silent.
const A_WHILE: Duration = Duration::from_secs(3);

#[tokio::test]
async fn a_link_dials_again_after_a_loss_and_closes_when_dropped() {
    let (listener, address) = listen().await;
    let link = link_to(&address);
    let (outcome, ()) = join!(say(&link, "a"), async {
        let mut wire = Wire::acceptor(&listener).await;
        wire.take(14).await;
        wire.send(&frame(REPLY, 0, b"cut short")[..15]).await;
    });
    fails(outcome, Lost, &address);

    let (outcome, wire) = join!(say(&link, "b"), async {
        let mut wire = Wire::acceptor(&listener).await;
        wire.echo("b").await;
        wire
    });
    assert_eq!(outcome.unwrap(), "b");
    drop(link);
    assert!(wire.rest().await.chunks(13).all(|it| it == frame(PING, 0, b"")));
}

#[tokio::test]
async fn a_link_reaches_a_node_that_comes_up_late() {
    // Bound, so that the port stays ours, but not listening.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let link = link_to(&socket.local_addr().unwrap().to_string());
    fails(say(&link, "a").await, Unreachable, "");

    let listener = socket.listen(1).unwrap();
    sleep(Duration::from_millis(50)).await;
    let (outcome, ()) =
        join!(say(&link, "b"), async { Wire::acceptor(&listener).await.echo("b").await });
    assert_eq!(outcome.unwrap(), "b");
}

#[tokio::test]
async fn an_address_without_a_port_is_unreachable() {
    let link = Link::new(Arc::new(Tcp), Trust::new(SECRET), "127.0.0.1".into(), "hello".into());
    fails(say(&link, "a").await, Unreachable, "127.0.0.1: invalid socket address");
}

/// These spend their time waiting, so they wait together.
#[tokio::test]
async fn silence_is_told_from_slowness() {
    join!(
        a_silent_peer_is_pinged_and_dropped(),
        a_peer_that_stops_reading_is_dropped(),
        a_peer_that_never_shakes_hands_is_unreachable(),
        a_dialer_that_never_proves_itself_is_closed(),
        a_slow_call_is_waited_for(),
        an_idle_link_is_quiet_and_stays_open(),
        a_slow_upload_draws_a_pong(),
        a_refused_link_pauses_between_dials(),
    );
}

async fn a_silent_peer_is_pinged_and_dropped() {
    let (listener, address) = listen().await;
    let link = link_to(&address);
    // Writes that the kernel takes must not pass for signs of life.
    let chatter = async {
        loop {
            _ = tokio::time::timeout(Duration::from_millis(100), say(&link, "")).await;
        }
    };
    let silent =
        async { join!(say(&link, ""), async { Wire::acceptor(&listener).await.rest().await }) };
    let (outcome, received) = tokio::select! { biased; it = silent => it, it = chatter => it };
    fails(outcome, Lost, "silent for 2s");
    assert!(received.chunks(13).any(|it| it == frame(PING, 0, b"")));
}

async fn a_peer_that_stops_reading_is_dropped() {
    let (listener, address) = listen().await;
    let (link, large) = (link_to(&address), vec![pattern(1 << 20); 40]);
    let (first, second, _wire) =
        join!(link.call(large.clone()), link.call(large), Wire::acceptor(&listener));
    fails(first, Lost, "silent for 2s");
    // It was still waiting for room in the queue.
    fails(second, Unreachable, "silent for 2s");
}

async fn a_peer_that_never_shakes_hands_is_unreachable() {
    let (_listener, address) = listen().await;
    fails(say(&link_to(&address), "a").await, Unreachable, "did not shake hands");
}

async fn a_dialer_that_never_proves_itself_is_closed() {
    let node = Node::start().await;
    assert_eq!(Wire::challenged(&node.address).await.0.rest().await, b"");
}

async fn a_slow_call_is_waited_for() {
    let node = Node::start().await;
    let link = node.link();
    let (outcome, ()) = join!(say(&link, "hold"), async {
        reaches(&node.echo.begun, 1).await;
        sleep(A_WHILE).await;
        node.echo.is_released.send_replace(true);
    });
    assert_eq!(outcome.unwrap(), "hold");
}

async fn an_idle_link_is_quiet_and_stays_open() {
    let (listener, address) = listen().await;
    let link = link_to(&address);
    let (outcome, wire) = join!(say(&link, "a"), async {
        let mut wire = Wire::acceptor(&listener).await;
        wire.echo("a").await;
        wire
    });
    outcome.unwrap();
    // On a busy machine, the call itself may have drawn a ping.
    sleep(Duration::from_millis(100)).await;
    _ = wire.0.try_read(&mut [0; 1024]);
    sleep(A_WHILE).await;
    assert_eq!(wire.0.try_read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

async fn a_slow_upload_draws_a_pong() {
    let node = Node::start().await;
    let mut wire = Wire::dialer(&node.address).await;
    wire.send(&header(REQUEST, 0, 1 << 20)).await;
    sleep(Duration::from_millis(300)).await;
    wire.send(&pattern(32 << 10)).await;
    assert_eq!(wire.take(13).await, frame(PONG, 0, b""));
}

async fn a_refused_link_pauses_between_dials() {
    let node = Node::start().await;
    let (link, start) = (node.link_with(Trust::new(SECRET), "refuse not now"), Instant::now());
    let first = say(&link, "a").await;
    fails(first.clone(), Refused, "not now");
    while let Some(again) = say(&link, "a").now_or_never() {
        assert_eq!(again, first);
        sleep(Duration::from_millis(20)).await;
    }
    assert!(start.elapsed() >= Duration::from_secs(1));
    fails(say(&link, "a").await, Refused, "not now");
    assert_eq!(node.greetings(), 2);
}
