use serde_json::json;

use crate::harness::{Broker, Outcome, lowwater};

#[test]
fn the_standard_set_gives_its_ratios_and_leaves_only_what_it_found() {
    let broker = Broker::start();
    broker.feed("produce bench", "mine\n").text();
    let report = broker.run("bench --duration 50ms --rounds 1 --json").json();
    let results = report["results"].as_array().unwrap();
    assert_eq!(results.len(), 9);
    let rate = |writers: u32, partitions: u32| {
        let row = results.iter().find(|row| {
            row["durability"] == "fsync"
                && row["writers"] == writers
                && row["partitions"] == partitions
        });
        row.unwrap()["acks_per_second"].as_f64().unwrap()
    };
    for (name, expected) in [
        ("one_writer_to_raw_sync", rate(1, 1) / report["raw_syncs_per_second"].as_f64().unwrap()),
        ("many_writers_to_one", rate(64, 1) / rate(1, 1)),
        ("many_partitions_to_one", rate(64, 64) / rate(64, 1)),
    ] {
        assert!((report["ratios"][name].as_f64().unwrap() / expected - 1.0).abs() < 1e-9, "{name}");
    }
    assert_eq!(broker.run("topic list --json").json()["topics"].as_array().unwrap().len(), 1);
    assert_eq!(broker.run("consume bench").text(), "mine\n");
}

#[test]
fn one_shape_can_be_chosen() {
    let broker = Broker::start();
    let report = broker.run("bench -d 50ms -w 2 -p 3 -b 4096 -s 16 --durability os --json").json();
    let [row] = &report["results"].as_array().unwrap()[..] else { panic!("{report}") };
    let records = row["records_read_back"].as_u64().unwrap();
    assert!(records >= 2 * 4096 && records.is_multiple_of(4096), "{records}");
    assert_eq!(report.get("ratios"), None);
}

#[test]
fn a_refused_write_fails_the_run_and_its_topic_is_deleted() {
    let broker = Broker::start();
    broker.run("bench -d 50ms --record-size 2MiB").fails_with(&["max.message.bytes"]);
    assert_eq!(broker.run("topic list --json").json(), json!({ "topics": [] }));
}

#[test]
fn the_compaction_benchmark_compacts_and_leaves_nothing() {
    let broker =
        Broker::start_with("--set log.retention.check.interval.ms=10ms --set segment.bytes=64KiB");
    let report = broker.run("bench --compaction --records 20000 --keys 100 --json").json();
    let [before, after] = ["bytes_before", "bytes_after"].map(|it| report[it].as_u64().unwrap());
    assert!(before > 20_000 * 100 && after < before / 50, "{report}");
    broker.run("bench --compaction --records 5 --keys 6").fails_with(&["--keys"]);
    assert_eq!(broker.run("topic list --json").json(), json!({ "topics": [] }));
}

#[test]
fn the_kafka_driver_stores_what_it_counts_and_explains_a_refusal() {
    let (broker, kafka) = Broker::start_with_kafka();
    let bench = |rest: &str| broker.run(&format!("bench -d 50ms --protocol kafka {rest}"));
    let report = bench(&format!("--kafka {kafka} -w 2 -p 3 -b 5 --json")).json();
    assert_eq!(report["results"][0]["protocol"], "kafka");
    assert!(report["results"][0]["records_read_back"].as_u64().unwrap() >= 10);
    bench(&format!("--kafka {kafka} -s 2MiB")).fails_with(&["max.message.bytes"]);
    let (_other, elsewhere) = Broker::start_with_kafka();
    bench(&format!("--kafka {elsewhere} -w 1")).fails_with(&["the same broker"]);
    bench(&format!("--kafka {} -w 1", broker.address())).fails_with(&["its Kafka listener"]);
    bench("--kafka nonsense").fails_with(&["HOST:PORT"]);
    broker.run(&format!("bench --kafka {kafka}")).fails_with(&["--protocol kafka"]);
    assert_eq!(broker.run("topic list --json").json(), json!({ "topics": [] }));
}

#[test]
fn idempotence_is_compared_for_each_protocol_and_load() {
    let (broker, kafka) = Broker::start_with_kafka();
    let words = format!("bench --idempotence --kafka {kafka} -p 3 -d 50ms --rounds 1 --json");
    let report = broker.run(&words).json();
    let results = report["results"].as_array().unwrap();
    assert_eq!(results.len(), 4);
    for result in results {
        let rate = |side: &str| result[side]["records_per_second"].as_f64().unwrap();
        assert!((result["ratio"].as_f64().unwrap() - rate("with") / rate("without")).abs() < 1e-9);
    }
}

#[test]
fn the_idempotent_http_load_uses_up_keys() {
    let broker = Broker::start_with("--set idempotency.max.keys=10");
    broker.run("bench --idempotence --protocol http -d 50ms").fails_with(&["idempotency.max.keys"]);
}

#[test]
fn the_table_benchmark_restarts_its_own_broker_and_leaves_nothing() {
    let directory = tempfile::TempDir::new().unwrap();
    let run = |words| lowwater(directory.path(), words).env("LOWWATER_SET", "no=such").output();
    let report = run("bench --table --keys 3000 --json").unwrap().json();
    assert_eq!((&report["keys"], &report["keys_checked"]), (&json!(3000), &json!(1000)));
    run("bench --table --keys 1 --sync-dir missing").unwrap().fails_with(&["--sync-dir"]);
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_fixed_rate_sends_what_the_schedule_holds_and_reads_it_meanwhile() {
    let (broker, kafka) = Broker::start_with_kafka();
    for protocol in ["http".to_owned(), format!("kafka --kafka {kafka}")] {
        let words = format!("bench --rate 500 -b 5 -w 3 -p 2 -d 95ms --json --protocol {protocol}");
        assert_eq!(broker.run(&words).json()["results"][0]["records_read_back"], 50);
    }
}

#[test]
fn a_comparison_includes_any_kafka_broker_and_leaves_nothing_on_it() {
    let ((broker, kafka), (other, elsewhere)) =
        (Broker::start_with_kafka(), Broker::start_with_kafka());
    let compare = |rest: &str| {
        let loads = "--only many-spread,latency -d 50ms --latency-duration 50ms --rounds 1";
        broker.run(&format!("bench --compare --kafka {kafka} {loads} {rest}"))
    };
    let report = compare(&format!("--other-kafka {elsewhere} --json")).json();
    let brokers = report["series"].as_array().unwrap().iter().map(|series| &series["broker"]);
    assert_eq!(Vec::from_iter(brokers), ["kafka", "http", "other-kafka", "kafka", "other-kafka"]);
    assert_eq!(report["goals"], json!([]), "there is no one to set them against");
    assert_eq!(other.run("topic list --json").json(), json!({ "topics": [] }));
    compare(&format!("--redis {}", other.address())).fails_with(&["--redis"]);
    compare("--writers 3").fails_with(&["--compare"]);
    compare(&format!("--nats {}", other.address())).fails_with(&["--nats"]);
    broker.run("bench --redis :1 --writers 3").fails_with(&["--redis"]);
    broker.run("bench --redis :1").fails_with(&["--compare"]);
}
