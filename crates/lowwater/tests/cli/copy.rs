//! `consume --json | produce --records`.

use lowwater_broker::{Settings, Timestamp};
use lowwater_record::{BatchBuilder, Compression, partition_for_key};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Broker, Outcome, lowwater};

fn less(mut records: Vec<Value>, names: &[&str]) -> Vec<Value> {
    for record in &mut records {
        record.as_object_mut().unwrap().retain(|name, _| !names.contains(&name.as_str()));
    }
    records
}

#[test]
fn a_topic_is_copied_exactly() {
    let broker = Broker::start();
    for topic in ["from", "to"] {
        broker.run(&format!("topic create {topic} --partitions 3")).text();
    }
    let headers = json!([{"key": "a", "value": null}, {"key": "a", "value_base64": "/w=="}]);
    let records = json!([
        {"partition": 0, "key": "ann", "value": null, "timestamp": 5},
        {"partition": 1, "key_base64": "/wA=", "value_base64": "/v8K", "headers": headers},
        {"partition": 2, "key": "", "value_text": ""},
        {"partition": 2, "value_text": "null"},
        {"partition": 2, "value_text": "{\r\n\"é\": 1.50}"},
        {"partition": 2, "key": "ann", "value": {"a": [1]}},
    ]);
    broker.post("/v1/topics/from/records", &records.to_string());
    let printed = broker.run("consume from --json").text();
    let original = broker.records("from");
    broker.feed("produce to --records", &printed).text();
    assert_eq!(less(broker.records("to"), &["topic"]), less(original.clone(), &["topic"]));

    let elsewhere = Broker::start();
    elsewhere.run("topic create from --partitions 3").text();
    elsewhere.feed("produce from --records", &printed).text();
    assert_eq!(elsewhere.records("from"), original);

    let place = ["topic", "partition", "offset"];
    broker.feed("produce new --records", &printed).text();
    assert_eq!(less(broker.records("new"), &place), less(original, &place));

    broker.run("topic create two --partitions 2").text();
    let kept = broker.feed("produce two --records --keep-partitions", &printed);
    kept.fails_with(&["--repartition", "--from-line 3"]);
    broker.feed("produce two --records --repartition --from-line 3", &printed).text();
    assert_eq!(broker.records("two").len(), 6);
}

#[test]
fn keys_choose_their_partitions_in_a_copy_that_has_more() {
    let [broker, elsewhere] = [(); 2].map(|()| Broker::start_with("--set num.partitions=3"));
    broker.run("topic create one --partitions 1").text();
    broker.run("topic create made").text();
    let lines = String::from_iter((0..30).map(|id| format!("{{\"id\":{id}}}\n")));
    broker.feed("produce one --key id", lines).text();
    let printed = broker.run("consume one --json").text();
    for (broker, topic) in [(&broker, "made"), (&broker, "missing"), (&elsewhere, "one")] {
        broker.feed(&format!("produce {topic} --records"), &printed).text();
        let records = broker.records(topic);
        assert_eq!(records.len(), 30);
        for record in records {
            let home = partition_for_key(record["key"].as_str().unwrap().as_bytes(), 3);
            assert_eq!(record["partition"], home, "{record}");
        }
    }
}

#[test]
fn a_copy_takes_what_only_a_kafka_producer_could_write() {
    let directory = TempDir::new().unwrap();
    let large = vec![b'x'; 3 << 20];
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let data = directory.path().join("lowwater-data");
        let broker = lowwater_broker::Broker::open(&data, Settings::default()).await.unwrap();
        let mut batch = BatchBuilder::with_capacity(0);
        for (timestamp, value) in [(5, &b"a"[..]), (6, &large), (-1, b"untimed")] {
            batch.push(Timestamp(timestamp), None, Some(value), &[]);
        }
        let topic = broker.producer().topic_on_demand("from").await.unwrap();
        let batch =
            broker.producer().check_batch(topic, 0, &batch.finish(Compression::Lz4)).unwrap();
        broker.producer().append_batches(vec![batch]).await.await.remove(0).unwrap();
        broker.close().await.unwrap();
    });
    let broker =
        Broker::start_as(lowwater(directory.path(), "serve --http 127.0.0.1:0"), directory);
    broker.feed("produce to --records", broker.run("consume from --json").text()).text();
    assert!(less(broker.records("to"), &["topic"]) == less(broker.records("from"), &["topic"]));

    broker.run("topic create small --set max.message.bytes=100").text();
    let refused = broker.feed("produce small --records", broker.run("consume from --json").text());
    refused.fails_with(&["line 2", "max.message.bytes"]);
}
