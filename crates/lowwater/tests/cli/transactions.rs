//! Commands on a topic that Kafka's transactions write to. The broker runs in the test's own
//! process, where a transaction can be held open without a Kafka client.

use std::process::Command;
use std::time::Duration;

use lowwater_broker::{Broker, Settings, Timestamp};
use lowwater_record::{BatchBuilder, Compression, Marker};
use lowwater_state::ProducerEpoch;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use crate::harness::{Outcome, Process, lowwater, post, rows};

const ID: &str = "producer";

/// A broker with the topic `t`, and one transactional producer.
struct Scene {
    broker: Broker,
    url: String,
    producer: ProducerEpoch,
    sequence: i32,
    runtime: Runtime,
    directory: TempDir,
}

impl Scene {
    fn start() -> Self {
        let (runtime, directory) = (Runtime::new().unwrap(), TempDir::new().unwrap());
        let (broker, url, producer) = runtime.block_on(async {
            let broker = Broker::open(directory.path(), Settings::default()).await.unwrap();
            broker.producer().topic_on_demand("t").await.unwrap();
            let producer = broker.transactions().init(ID, Duration::from_secs(900), None).await;
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let url = format!("http://{}", listener.local_addr().unwrap());
            let (options, never) = (Default::default(), std::future::pending());
            tokio::spawn(lowwater_http::serve(broker.clone(), vec![listener], options, never));
            (broker, url, producer.unwrap())
        });
        Self { broker, url, producer, sequence: 0, runtime, directory }
    }

    /// Appends in the open transaction, beginning one if need be.
    fn send(&mut self, value: &str) {
        let Self { broker, producer, .. } = self;
        let mut batch = BatchBuilder::with_capacity(0);
        batch.producer(producer.id, producer.epoch, self.sequence, true);
        batch.push(Timestamp(0), None, Some(value.as_bytes()), &[]);
        let (topic, batch) = (broker.topics().get("t").unwrap(), batch.finish(Compression::None));
        self.runtime.block_on(async {
            let partitions = [(topic.clone(), 0)];
            broker.transactions().add_partitions(ID, *producer, &partitions).await.unwrap();
            let batches = vec![broker.producer().check_batch(topic, 0, &batch).unwrap()];
            broker.producer().append_batches(batches).await.await.remove(0).unwrap();
        });
        self.sequence += 1;
    }

    fn end(&self, marker: Marker) {
        self.runtime.block_on(self.broker.transactions().end(ID, self.producer, marker)).unwrap();
    }

    fn send_plain(&self, value: &str) {
        post(&format!("{}/v1/topics/t/raw", self.url), value);
    }

    fn command(&self, words: &str) -> Command {
        lowwater(self.directory.path(), &format!("{words} --url {}", self.url))
    }

    fn run(&self, words: &str) -> String {
        self.command(words).output().unwrap().text()
    }
}

#[test]
fn consume_waits_for_a_transaction_that_was_open_as_it_began() {
    for (options, marker, expected) in [
        ("", Marker::Commit, "first open behind"),
        ("", Marker::Abort, "first behind"),
        ("--group g", Marker::Commit, "first open behind"),
        ("--group g", Marker::Abort, "first behind"),
        ("--from -2", Marker::Commit, "open behind"),
        ("--from 2100-01-01T00:00:00Z", Marker::Commit, ""),
    ] {
        let mut scene = Scene::start();
        scene.send_plain("first");
        scene.send("open");
        scene.send_plain("behind");
        assert_eq!(scene.run("consume t --from latest"), "");

        let mut consumer = Process::spawn(&mut scene.command(&format!("consume t {options}")));
        let mut printed = Vec::new();
        let note = loop {
            match consumer.next_line().expect("it ended without waiting") {
                line if line.starts_with("Waiting") => break line,
                line => printed.push(line),
            }
        };
        assert!(note.contains("an open transaction"), "{options}: {note}");
        scene.end(marker);
        let (status, rest) = consumer.wait();
        printed.extend(rest.lines().map(str::to_owned));
        assert_eq!((status.code(), &*printed.join(" ")), (Some(0), expected), "{options}");
    }
}

#[test]
fn a_count_from_the_end_is_of_records_and_not_of_offsets() {
    let mut scene = Scene::start();
    for (value, marker) in
        [("a", Marker::Commit), ("b", Marker::Commit), ("x", Marker::Abort), ("c", Marker::Commit)]
    {
        scene.send(value);
        scene.end(marker);
    }
    assert_eq!(scene.run("consume t --from -2"), "b\nc\n");
    assert_eq!(scene.run("consume t --from -2 --follow -n 2"), "b\nc\n");
    assert_eq!(scene.run("consume t --from -99999999999"), "a\nb\nc\n");
    assert!(rows(&scene.run("group reset g --topic t --to -2"))[1].starts_with("t 0 2 "));
    assert_eq!(scene.run("consume t --group g"), "b\nc\n");
}
