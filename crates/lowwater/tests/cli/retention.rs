//! `lowwater retention`, `topic trim`, and the background check.

use rustix::process::Signal;

use crate::harness::{Broker, Outcome, eventually};

/// A broker that removes nothing unless it is told to, with three records in topic `t`.
fn with_topic(options: &str) -> Broker {
    let broker = Broker::start_with("--set log.retention.check.interval.ms=1d");
    broker.run(&format!("topic create t {options}")).text();
    broker.feed("produce t --partition 0 --key k", "{\"k\":1}\n".repeat(3)).text();
    broker
}

#[track_caller]
fn says(broker: &Broker, options: &str, parts: &[&str]) {
    let text = broker.run(&format!("retention t {options}")).text();
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

#[test]
fn every_reason_to_keep_data_is_named() {
    let broker = with_topic("--partitions 2");
    let drain = "--preview retention.consumers=drain";
    let expired = "--preview retention.ms=0";
    says(&broker, "", &["Too young", "retention.ms=7d, in partition 0", "Empty"]);
    says(
        &broker,
        "--preview retention.bytes=1GiB",
        &["Within size", "topic set t retention.bytes=1GiB"],
    );
    says(&broker, "--preview retention.ms=-1", &["No limit"]);
    says(&broker, "--preview cleanup.policy=compact", &["By key", "Compaction waits"]);
    says(&broker, drain, &["No group"]);
    says(&broker, expired, &["Due", "below 3 (retention.ms)"]);

    broker.run("consume t --group g -n 1").text();
    says(&broker, expired, &["Held", "\"g\" holds", "2 unread records", "since 20", "lapses in 1"]);
    says(&broker, &format!("{expired} --preview retention.consumer.idle.ms=-1"), &["never lapses"]);
    says(&broker, "--preview retention.consumer.idle.ms=0", &["does not hold its 2 unread"]);
    says(&broker, drain, &["Unread", "group reset g --topic t --to latest"]);
    broker.run("consume t --group g").text();
    says(&broker, &format!("{drain} --preview retention.min.ms=1h"), &["Replay", "min.ms=1h"]);
    broker.run("retention t --preview retention.mss=1").fails_with(&["retention.ms"]);
    assert_eq!(broker.records("t").len(), 3);
}

#[test]
fn a_preview_warns_of_each_group_that_would_lose_records() {
    let broker = with_topic("--set retention.ms=0");
    broker.run("consume t --group g -n 1").text();
    assert!(!broker.run("retention t").text().contains("Warning"));
    for change in ["retention.max.bytes=1", "retention.consumers=ignore"] {
        says(&broker, &format!("--preview {change}"), &["group \"g\" loses 2 unread records"]);
    }
}

#[test]
fn the_printed_commands_free_the_data_whatever_the_group_is_called() {
    for name in ["billing", "-it's $(echo a) `echo b` \"c\" *", "a\u{202e}1'/é"] {
        for command in ["group reset", "group delete", "topic trim"] {
            let broker = with_topic("--set retention.ms=0");
            let mut reset = broker.command("group reset --topic t --to earliest --");
            reset.arg(name).output().unwrap().text();
            let text = broker.run("retention t").text();
            assert!(!text.contains('\u{202e}'));
            let start = format!("lowwater {command}");
            let line = text.lines().find(|line| line.trim().starts_with(&start)).unwrap();
            says(&broker, "--run", &["Held"]);
            broker.shell(line).text();
            says(&broker, "--run", &["0B now"]);
        }
    }
}

#[test]
fn a_thousand_partitions_fit_on_a_screen() {
    let broker = with_topic("--partitions 1000");
    let text = broker.run("retention t").text();
    assert!(text.lines().count() < 30 && text.contains("999 partitions (1-999)"), "{text}");
    assert!(broker.run("retention t --all").text().lines().count() > 1000);
    assert_eq!(broker.run("retention t --json").json()["partitions"][999]["partition"], 999);
}

#[test]
fn a_trim_passes_a_holding_group_only_by_force() {
    let broker = with_topic("--partitions 2");
    broker.run("consume t --group g -n 1").text();
    broker.run("topic trim t --before 1").fails_with(&["--partition"]);
    broker.run("topic trim t -p 0 --before 2").fails_with(&["\"g\"", "--force"]);
    broker.run("topic trim t -p 0 --before 4 --force").fails_with(&["4"]);
    assert_eq!(broker.records("t").len(), 3);
    broker.run("topic trim t -p 0 --before 2 --force").text();
    assert_eq!(broker.records("t").len(), 1);
    says(&broker, "", &["Group \"g\" has lost 1 record in partition 0"]);
}

#[test]
fn the_background_check_frees_the_disk_and_logs_a_loss_once() {
    let mut broker = Broker::start_with("--set log.retention.check.interval.ms=20ms");
    let directory = broker.directory.path().join("lowwater-data/topics/t-0");
    let log_bytes = || -> u64 {
        let files = std::fs::read_dir(&directory).into_iter().flatten().flatten();
        let logs = files.filter(|file| file.path().extension().is_some_and(|it| it == "log"));
        logs.filter_map(|file| file.metadata().ok()).map(|it| it.len()).sum()
    };
    let lines = format!("{}\n", "x".repeat(1000)).repeat(100);
    broker.feed("produce t", &lines).text();
    broker.run("group reset slow --topic t --to earliest").text();
    broker.stop(Signal::TERM);
    broker.restart();
    assert!(log_bytes() >= 100_000);

    broker.run("topic set t retention.max.ms=1ms").text();
    let lost = || broker.run("group describe slow --json").json()["offsets"][0]["lost"].clone();
    eventually(|| lost() == 100 && log_bytes() == 0);
    broker.feed("produce t", &lines).text();
    eventually(|| lost() == 200 && log_bytes() == 0);
    let (_, log) = broker.stop(Signal::TERM);
    let losses = Vec::from_iter(log.lines().filter(|line| line.contains("before a group read")));
    assert!(
        matches!(losses[..], [it] if it.contains("slow") && it.contains("retention.max.ms")),
        "{log}"
    );
}

#[test]
fn a_pause_is_told_with_the_way_to_end_it() {
    let broker = with_topic("--set retention.ms=0");
    assert!(broker.run("retention --pause").text().contains("retention --resume"));
    says(
        &broker,
        "",
        &["Retention is paused", "first check after the pause", "retention --resume"],
    );
    broker.run("retention t --run").fails_with(&["paused", "--resume"]);
    broker.run("retention t --resume").fails_with(&["cannot be used with"]);
    assert_eq!(broker.run("retention --resume --json").json()["paused"], false);
    says(&broker, "--run", &["Empty"]);
}
