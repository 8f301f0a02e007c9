//! `backup`, `serve --archive` and `restore`, on a directory. scripts/test-s3 has the same on S3.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fs, thread};

use lowwater_backup::format_time;
use lowwater_broker::Timestamp;
use lowwater_store::Environment;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Broker, Outcome, Process, agent, eventually, lowwater, post};

const ARCHIVE: &str = "--archive vault --archive-interval 20ms";

fn now() -> Timestamp {
    Environment::real().clock.now()
}

/// A time after all that has happened, and before all that will.
fn mark() -> String {
    let time = now();
    eventually(|| now() > time);
    format_time(time)
}

/// Restores the broker's `vault`, and serves the result.
fn restored(broker: &Broker, restore_options: &str, serve_options: &str) -> Broker {
    let directory = TempDir::new().unwrap();
    let mut restore = broker.command(&format!("restore vault {restore_options} --data-dir"));
    restore.arg(directory.path().join("lowwater-data")).output().unwrap().text();
    lowwater(directory.path(), "verify lowwater-data").output().unwrap().text();
    let serve = lowwater(directory.path(), &format!("serve --http 127.0.0.1:0 {serve_options}"));
    Broker::start_as(serve, directory)
}

fn stop(broker: &mut Broker) {
    let (status, log) = broker.stop(Signal::TERM);
    assert!(status.success(), "{log}");
}

fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let mut files =
        Vec::from_iter(paths.flat_map(|it| if it.is_dir() { files_under(&it) } else { vec![it] }));
    files.sort();
    files
}

fn objects(broker: &Broker, folder: &str) -> Vec<PathBuf> {
    let mut files = files_under(&broker.directory.path().join("vault"));
    files.retain(|it| it.parent().unwrap().ends_with(folder));
    files.retain(|it| !it.to_str().unwrap().contains('#'));
    files
}

fn spans(broker: &Broker) -> Vec<Value> {
    let listed = broker.run("backup vault --list --json").json();
    listed["timelines"][0]["spans"].as_array().unwrap().clone()
}

fn metric(broker: &Broker, name: &str) -> f64 {
    let reply = agent().get(format!("{}/metrics", broker.url)).call().unwrap();
    let text = reply.into_body().read_to_string().unwrap();
    let prefix = format!("lowwater_archive_{name} ");
    text.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
}

/// Puts a file in the vault's place, so that nothing can be written there, until this is called.
fn take_store_down(broker: &Broker) -> impl FnOnce() + use<> {
    let [vault, away] = ["vault", "away"].map(|name| broker.directory.path().join(name));
    broker.run("topic create t").text();
    eventually(|| ["bases", "journal"].iter().all(|folder| !objects(broker, folder).is_empty()));
    fs::write(&away, "").unwrap();
    // In one step, since the broker would make a directory that is missing.
    let swap = move || renameat_with(CWD, &vault, CWD, &away, RenameFlags::EXCHANGE).unwrap();
    swap();
    swap
}

#[test]
fn a_topic_deleted_under_load_comes_back_with_every_record_and_offset() {
    let mut broker = Broker::start_with(&format!("{ARCHIVE} --set checkpoint.bytes=1MiB"));
    broker.run("topic create orders --partitions 3 --set segment.bytes=16KiB").text();
    let (acknowledged, url) = (AtomicU64::new(0), &broker.url);
    let load = |writer: u64| {
        let mut stored = Vec::new();
        // Each order is stored with its invoice and its commit, or not at all.
        for number in 0u64.. {
            let value = json!({ "writer": writer, "number": number, "note": "x".repeat(999) });
            let body = json!({
                "records": [
                    { "topic": "orders", "partition": writer, "value": value },
                    { "topic": "invoices", "value": value },
                ],
                "offsets": [
                    { "group": "billing", "topic": "orders", "partition": writer, "offset": number },
                ],
            });
            if agent().post(format!("{url}/v1/transactions")).send(body.to_string()).is_err() {
                break;
            }
            stored.push((value, format_time(now())));
            acknowledged.fetch_add(1, Ordering::Relaxed);
        }
        stored
    };
    let more_load = || {
        let before = acknowledged.load(Ordering::Relaxed);
        eventually(|| acknowledged.load(Ordering::Relaxed) > before + 150);
    };
    broker.run("topic create invoices").text();
    let (before, written) = thread::scope(|scope| {
        let writers = [0, 1, 2].map(|writer| scope.spawn(move || load(writer)));
        more_load();
        broker.run("backup vault").text();
        more_load();
        let before = mark();
        more_load();
        agent().delete(format!("{url}/v1/topics/orders")).call().unwrap();
        broker.process.signal(Signal::TERM);
        (before, writers.map(|writer| writer.join().unwrap()))
    });
    assert!(broker.process.wait().0.success());

    let back = restored(&broker, &format!("--until {before}"), "");
    let (orders, invoices) = (back.records("orders"), back.records("invoices"));
    let group = back.run("group describe billing --json").json();
    assert_eq!(orders.len(), invoices.len());
    for (writer, stored) in written.iter().enumerate() {
        let kept = Vec::from_iter(orders.iter().filter(|it| it["partition"] == writer));
        let due = stored.iter().filter(|(_, at)| *at <= before).count();
        // The request that was under way may have been stored by then.
        assert!(kept.len() == due || kept.len() == due + 1, "{} for {due}", kept.len());
        for (offset, (record, (value, _))) in kept.iter().zip(stored).enumerate() {
            assert_eq!((&record["offset"], &record["value"]), (&json!(offset), value));
            assert!(invoices.iter().any(|invoice| invoice["value"] == *value));
        }
        assert_eq!(group["offsets"][writer]["offset"], kept.len() - 1);
    }
    assert_eq!(back.run("topic describe orders --json").json()["config"]["segment.bytes"], "16384");
}

#[test]
fn a_second_backup_sends_only_what_is_new_and_pruning_keeps_the_newest_whole() {
    let broker = Broker::start();
    // Enough for a piece of several blocks and parts.
    let large = format!("{}\n", "x".repeat(99_999)).repeat(90);
    broker.feed("produce large", &large).text();
    broker.feed("produce gone", "secret\n").text();
    let first = broker.run("backup vault --json").json();
    assert_eq!(first["sent_bytes"], first["bytes"]);
    broker.feed("produce large", "more\n").text();
    broker.run("topic delete gone").text();
    let second = broker.run("backup vault --json").json();
    assert!(second["sent_bytes"].as_u64().unwrap() < 100_000, "{second}");

    let early = restored(&broker, &format!("--until {}", first["lsn"]), "");
    assert_eq!(early.run("consume gone").text(), "secret\n");
    broker.run("backup vault --prune 7").fails_with(&["no unit"]);
    assert_eq!(broker.run("backup vault --prune 1h --json").json()["objects"], 0);
    assert_eq!(broker.run("backup vault --prune 0s --json").json()["bases"], 1);
    for object in objects(&broker, "data") {
        assert!(memchr::memmem::find(&fs::read(object).unwrap(), b"secret").is_none());
    }
    assert!(restored(&broker, "", "").run("consume large").text() == large + "more\n");
    broker.run("restore vault --data-dir d --until 2001-01-01").fails_with(&["earliest"]);
}

#[test]
fn damage_to_any_object_is_named_and_nothing_is_left_half_made() {
    let mut broker = Broker::start_with(ARCHIVE);
    for _ in 0..3 {
        broker.feed("produce t", "a\n").text();
        let shipped = objects(&broker, "journal").len();
        broker.feed("produce t", "b\n").text();
        eventually(|| objects(&broker, "journal").len() > shipped);
    }
    stop(&mut broker);
    let root = broker.directory.path();
    fs::create_dir_all(root.join("out/empty")).unwrap();
    let refused = |cause: &str| {
        for dir in ["out/new", "out/empty"] {
            broker.run(&format!("restore vault --data-dir {dir}")).fails_with(&[cause]);
        }
        assert_eq!(fs::read_dir(root.join("out")).unwrap().count(), 1);
        assert_eq!(fs::read_dir(root.join("out/empty")).unwrap().count(), 0);
    };
    for (folder, if_missing) in
        [("bases", "no backup"), ("data", "is missing"), ("journal", "journal is missing")]
    {
        let object = &objects(&broker, folder)[0];
        let (name, sound) = (object.file_name().unwrap(), fs::read(object).unwrap());
        let mut flipped = sound.clone();
        flipped[sound.len() / 2] ^= 1;
        for damaged in [&flipped, &sound[..sound.len() - 1]] {
            fs::write(object, damaged).unwrap();
            refused(&format!("{} is damaged", name.display()));
        }
        fs::remove_file(object).unwrap();
        refused(if_missing);
        fs::write(object, sound).unwrap();
    }
    broker.run("restore vault --data-dir out/empty").text();
    let made = files_under(&root.join("out"));
    broker.run("restore vault --data-dir out/empty").fails_with(&["is not empty"]);
    assert_eq!(files_under(&root.join("out")), made);
    broker.run("restore nowhere --data-dir d").fails_with(&["no backup in nowhere"]);
}

#[test]
fn an_outage_and_a_crash_leave_no_gap() {
    let mut broker = Broker::start_with(&format!("{ARCHIVE} --set checkpoint.interval.ms=10ms"));
    let bring_up = take_store_down(&broker);
    broker.feed("produce t", "a\n").text();
    let during = mark();
    eventually(|| metric(&broker, "failing") == 1.0 && metric(&broker, "behind_bytes") > 0.0);
    broker.feed("produce t", "b\n").text();
    let (_, log) = broker.stop(Signal::KILL);
    assert!(log.contains("cannot archive"), "{log}");
    bring_up();
    broker.restart();
    broker.feed("produce t", "c\n").text();
    stop(&mut broker);

    assert_eq!(spans(&broker).len(), 1);
    assert_eq!(restored(&broker, &format!("--until {during}"), "").run("consume t").text(), "a\n");
    assert_eq!(restored(&broker, "", "").run("consume t").text(), "a\nb\nc\n");
}

#[test]
fn past_the_cap_the_broker_carries_on_and_the_gap_is_told() {
    let options = format!("{ARCHIVE} --archive-cap 1MiB --set checkpoint.bytes=1MiB");
    let mut broker = Broker::start_with(&options);
    let bring_up = take_store_down(&broker);
    let lines = format!("{}\n", "x".repeat(99_999)).repeat(10);
    broker.feed("produce t", &lines).text();
    let during = mark();
    for _ in 0..4 {
        broker.feed("produce t", &lines).text();
    }
    // A backup takes a checkpoint, which is when the journal is let go.
    broker.run("backup elsewhere").text();
    bring_up();
    eventually(|| metric(&broker, "gaps_total") == 1.0 && metric(&broker, "failing") == 0.0);
    stop(&mut broker);

    assert_eq!(spans(&broker).len(), 2);
    let restore = format!("restore vault --data-dir d --until {during}");
    broker.run(&restore).fails_with(&["journal is missing"]);
    assert_eq!(restored(&broker, "", "").records("t").len(), 50);
}

#[test]
fn a_restored_broker_keeps_its_users_and_expired_data_and_archives_beside_the_old_one() {
    let sign_in = "--admin-token 0123456789abcdef0123456789abcdef";
    let as_admin = sign_in.replace("admin-", "");
    let slow = "--set log.retention.check.interval.ms=1h";
    let mut broker = Broker::start_with(&format!("{ARCHIVE} {sign_in} {slow}"));
    broker.run(&format!("topic create t --set retention.ms=1h {as_admin}")).text();
    let user =
        broker.run(&format!("user create ann --grant read:topics=t --json {as_admin}")).json();
    let as_ann = format!("--token {}", user["token"].as_str().unwrap());
    broker.run(&format!("backup vault {as_ann}")).fails_with(&["admin"]);
    broker.feed(&format!("produce t {as_admin}"), "old\n").text();
    let early = mark();
    broker.feed(&format!("produce t {as_admin}"), "mistake\n").text();
    let late = mark();
    stop(&mut broker);

    let vault = broker.directory.path().join("vault");
    let archived = files_under(&vault);
    let options = format!("{sign_in} --archive {}", vault.display());
    let mut back = restored(&broker, &format!("--until {early}"), &options);
    back.run(&format!("topic set t retention.ms=1ms {as_admin}")).text();
    back.run(&format!("retention t --run {as_admin}")).fails_with(&["paused"]);
    back.feed(&format!("produce t {as_admin}"), "new\n").text();
    assert_eq!(back.run(&format!("consume t {as_ann}")).text(), "old\nnew\n");
    stop(&mut back);

    assert!(archived.iter().all(|object| object.exists()));
    let listed = broker.run("backup vault --list --json").json();
    let first = format!("--timeline {}", listed["timelines"][0]["timeline"].as_str().unwrap());
    broker.run(&format!("restore vault --data-dir d --until {late}")).fails_with(&["--timeline"]);
    for (options, values) in [
        ("", "old\nnew\n"),
        (&format!("--until {early}"), "old\n"),
        (&format!("--until {late} {first}"), "old\nmistake\n"),
        (&first, "old\nmistake\n"),
    ] {
        let read = restored(&broker, options, "").run(&format!("consume t {as_ann}"));
        assert_eq!(read.text(), values, "{options}");
    }
}

#[test]
fn the_archive_takes_new_bases_and_prunes_to_its_window() {
    let options = format!("{ARCHIVE} --archive-base-interval 50ms --archive-window 1ms");
    let mut broker = Broker::start_with(&options);
    eventually(|| !objects(&broker, "bases").is_empty());
    let (first, mut count) = (objects(&broker, "bases").remove(0), 0);
    eventually(|| {
        post(&format!("{}/v1/topics/t/raw", broker.url), "a");
        count += 1;
        !first.exists()
    });
    stop(&mut broker);
    assert_eq!(restored(&broker, "", "").records("t").len(), count);
}

#[test]
fn a_data_directory_that_was_rolled_back_cannot_add_to_its_archive() {
    let mut broker = Broker::start_with(ARCHIVE);
    stop(&mut broker);
    broker.shell("cp -r lowwater-data copy").text();
    broker.restart();
    broker.feed("produce t", "a\nb\n").text();
    stop(&mut broker);
    let mut serve = broker.command(&format!("serve --http 127.0.0.1:0 --data-dir copy {ARCHIVE}"));
    Process::spawn(&mut serve).fails_with(&["rolled back"]);
    assert_eq!(restored(&broker, "", "").run("consume t").text(), "a\nb\n");
}

#[test]
fn a_data_directory_that_was_rolled_back_cannot_add_to_its_backups() {
    // The copy is behind the store, or has caught up with other records of the same size.
    for (own_records, more_topics) in [("", 0), ("x\n", 9)] {
        let mut broker = Broker::start();
        broker.feed("produce t", "a\n").text();
        stop(&mut broker);
        broker.shell("cp -r lowwater-data copy").text();
        broker.restart();
        broker.feed("produce t", "b\n").text();
        broker.run("backup vault").text();
        stop(&mut broker);
        broker.shell("rm -r lowwater-data && mv copy lowwater-data").text();
        broker.restart();
        broker.feed("produce t", own_records).text();
        (0..more_topics).for_each(|nth| _ = broker.run(&format!("topic create t{nth}")).text());
        broker.run("backup vault").fails_with(&["rolled back"]);
    }
}

#[test]
fn an_archive_that_was_emptied_is_not_called_complete() {
    let mut broker = Broker::start_with(ARCHIVE);
    broker.feed("produce t", "a\n").text();
    stop(&mut broker);
    broker.restart();
    let shipped = objects(&broker, "journal").len();
    broker.feed("produce t", "b\n").text();
    eventually(|| objects(&broker, "journal").len() > shipped);
    objects(&broker, "bases").iter().for_each(|base| fs::remove_file(base).unwrap());
    let (status, log) = broker.stop(Signal::TERM);
    assert!(!status.success() && log.contains("lost its newest base"), "{log}");
    broker.restart();
    stop(&mut broker);
    assert_eq!(restored(&broker, "", "").run("consume t").text(), "a\nb\n");
}

#[test]
fn a_broker_that_began_again_on_an_empty_disk_does_not_hide_the_old_one() {
    let mut broker = Broker::start_with(ARCHIVE);
    broker.feed("produce t", "a\n").text();
    stop(&mut broker);
    let listed = broker.run("backup vault --list --json").json();
    let old = listed["timelines"][0]["timeline"].as_str().unwrap();
    fs::remove_dir_all(broker.directory.path().join("lowwater-data")).unwrap();
    mark();
    broker.restart();
    stop(&mut broker);
    for until in [String::new(), format!("--until {}", mark())] {
        broker.run(&format!("restore vault --data-dir d {until}")).fails_with(&["--timeline", old]);
    }
    assert_eq!(restored(&broker, &format!("--timeline {old}"), "").run("consume t").text(), "a\n");
}

#[test]
fn damage_fails_a_backup_by_name_and_after_a_repair_the_next_is_the_one_restored() {
    let mut broker = Broker::start();
    broker.run("backup vault").text();
    broker.feed("produce t", format!("{}\n", "x".repeat(99_999)).repeat(35)).text();
    stop(&mut broker);
    let name = "t-0/00000000000000000000.log";
    let log = broker.directory.path().join("lowwater-data/topics").join(name);
    let mut bytes = fs::read(&log).unwrap();
    bytes[(5 << 20) / 2] ^= 1;
    fs::write(&log, bytes).unwrap();
    broker.restart();
    broker.run("backup vault").fails_with(&[name, "is damaged", "lowwater repair"]);
    assert_eq!(objects(&broker, "bases").len(), 1);

    stop(&mut broker);
    broker.run("repair lowwater-data --yes").text();
    broker.restart();
    broker.run("backup vault").text();
    assert!(restored(&broker, "", "").records("t") == broker.records("t"));
}

#[test]
fn what_a_killed_backup_was_writing_is_removed_and_what_a_live_one_writes_is_not() {
    let broker = Broker::start();
    broker.run("backup vault").text();
    let [piece, base] =
        ["data", "bases"].map(|it| objects(&broker, it).remove(0).display().to_string());
    let staged = [format!("{piece}#1"), format!("{base}#2")];
    let foreign = Path::new(&piece).with_file_name("notes#1");
    fs::write(&foreign, "not ours").unwrap();
    for words in ["backup vault --prune 30d", "backup vault"] {
        staged.iter().for_each(|path| fs::write(path, "half").unwrap());
        let writer = fs::File::open(broker.directory.path().join("vault")).unwrap();
        writer.lock_shared().unwrap();
        broker.run(words).text();
        assert!(staged.iter().all(|path| Path::new(path).exists()));
        writer.unlock().unwrap();
        broker.run(words).text();
        assert!(!staged.iter().any(|path| Path::new(path).exists()), "{words}");
    }
    assert!(foreign.exists());
}
