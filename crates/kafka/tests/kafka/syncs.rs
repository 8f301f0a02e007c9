use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use lowwater_broker::{Broker, Settings};
use lowwater_disk::{Fault, OperationKind, SimDisk};
use lowwater_store::{Environment, Threads};
use tokio::net::TcpListener;

use crate::server::*;

/// The broker has one thread, and the requests wait in the socket before it looks, so nothing races.
#[tokio::test]
async fn pipelined_produces_share_a_sync() {
    let disk = SimDisk::new();
    let environment = Environment {
        disk: Arc::new(disk.clone()),
        threads: Threads::Inline,
        ..Environment::real()
    };
    let broker = Broker::open_in(environment, Path::new("/data"), Settings::default());
    let broker = broker.await.unwrap();
    broker.producer().topic_on_demand("t").await.unwrap();
    let syncs = Arc::new(AtomicU64::new(0));
    let seen = syncs.clone();
    disk.set_fault(move |operation| {
        seen.fetch_add(u64::from(operation.kind == OperationKind::Sync), Ordering::Relaxed);
        Fault::None
    });

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = Client::connect(listener.local_addr().unwrap());
    let frames = Vec::from_iter((0..10).flat_map(|_| client.frame(9, &produce("t", batch(b"a")))));
    client.stream.write_all(&frames).unwrap();
    let never = std::future::pending();
    tokio::spawn(lowwater_kafka::serve(broker, vec![listener], Default::default(), never));
    let receive = move || (0..10).for_each(|at| assert_eq!(stored(&client.receive(9)), (0, at)));
    tokio::task::spawn_blocking(receive).await.unwrap();
    assert_eq!(syncs.load(Ordering::Relaxed), 1);
}
