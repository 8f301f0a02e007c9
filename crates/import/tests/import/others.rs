//! Directories that Kafka itself wrote, in the directory `LOWWATER_TEST_DATA`.

use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lowwater_broker::{ReadOptions, Record, Start};
use serde_json::{Value, json};

use crate::kafka::*;
use crate::sim::*;

fn data(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("LOWWATER_TEST_DATA").unwrap()).join(path)
}

fn plant(kafka: &Kafka, from: &Path, to: &str) {
    for entry in std::fs::read_dir(from).unwrap() {
        let path = entry.unwrap().path();
        let name = format!("{to}/{}", path.file_name().unwrap().display());
        match path.is_dir() {
            true => plant(kafka, &path, &name),
            false => _ = kafka.file(&name, std::fs::read(path).unwrap()),
        }
    }
}

fn as_expected(record: Record) -> Value {
    let text = |bytes: Option<&[u8]>| bytes.map(|bytes| STANDARD.encode(bytes));
    let headers = Vec::from_iter(record.headers().map(|it| [text(Some(it.key)), text(it.value)]));
    json!({
        "offset": record.offset, "timestamp": record.timestamp,
        "key": text(record.key), "value": text(record.value), "headers": headers,
    })
}

#[tokio::test(start_paused = true)]
#[ignore = "needs LOWWATER_TEST_DATA"]
async fn we_serve_what_kafka_served() {
    let expected = std::fs::read(data("kafka-data/expected.json")).unwrap();
    let expected: Value = serde_json::from_slice(&expected).unwrap();
    let kafka = Kafka::default();
    plant(&kafka, &data("kafka-data/kafka-logs"), "/kafka");
    assert_eq!(kafka.import(), "");
    let node = kafka.serve(&[("retention.ms", "1"), ("retention.max.ms", "1")]).await;
    tokio::time::sleep(MINUTE).await;

    let topics = expected["topics"].as_object().unwrap();
    assert_eq!(node.topics().list().len(), topics.len());
    for (name, wanted) in topics {
        let topic = node.topics().get(name).unwrap();
        for (setting, value) in wanted["config"].as_object().unwrap() {
            assert_eq!(json!(topic.config().get(setting)), *value, "{name}: {setting}");
        }
        let mut partitions = Vec::new();
        for it in topic.describe() {
            let (mut start, mut records) = (Start::Earliest, Vec::new());
            loop {
                let page = node.read_partition(name, it.partition, start, ReadOptions::default());
                let chunk = page.await.unwrap().chunk;
                if chunk.is_empty() {
                    break;
                }
                records.extend(chunk.records().map(as_expected));
                start = Start::Offset(chunk.next_offset);
            }
            partitions.push(json!({
                "partition": it.partition, "start": it.low, "end": it.high, "records": records,
            }));
        }
        assert_eq!(json!(partitions), wanted["partitions"], "{name}");
    }
    for (name, wanted) in expected["groups"].as_object().unwrap() {
        let offsets = node.groups().get(name).unwrap().offsets.into_iter().map(|it| {
            json!({
                "topic": it.topic, "partition": it.partition,
                "offset": it.offset, "metadata": it.metadata,
            })
        });
        assert_eq!(Value::from_iter(offsets), *wanted, "{name}");
    }
    assert_eq!(code(node.groups().get("scratch")), "group_not_found");

    // What Kafka compacted can be compacted further, and each key keeps its latest value.
    let latest = async || {
        let words = node.contents("profiles", 0).await.unwrap().into_values();
        let pairs = words.map(|word| (word.split('=').next().unwrap().to_owned(), word));
        std::collections::BTreeMap::from_iter(pairs)
    };
    let before = latest().await;
    node.retention().run("profiles").await.unwrap();
    assert_eq!(node.contents("profiles", 0).await.unwrap().len(), before.len());
    assert_eq!(latest().await, before);
}

#[tokio::test(start_paused = true)]
#[ignore = "needs LOWWATER_TEST_DATA"]
async fn other_projects_folders_are_imported_or_refused_by_name() {
    for (folder, topic, records) in [
        ("pinterest-multiseg-0", "pinterest-multiseg", Some(10_995)),
        ("pinterest-dense-index", "pinterest-dense-index", Some(6_634)),
        ("wire-snappy", "wire-snappy", Some(1)),
        ("wire-mixed-v1-v2", "", None),
    ] {
        let (kafka, path) = (Kafka::default(), format!("/kafka/{folder}"));
        plant(&kafka, &data("public-files").join(folder), &path);
        let Some(records) = records else {
            assert_has(&kafka.refusal_of(&request(&[&path])), "message format (magic) 1");
            continue;
        };
        kafka.import_as(&request(&[&path]));
        assert_eq!(kafka.serve(&[]).await.contents(topic, 0).await.unwrap().len(), records);
    }
}
