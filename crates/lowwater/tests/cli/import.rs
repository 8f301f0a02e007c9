//! `import`, on real files. A broker's `topics` has the shape of Kafka's log directory.

use std::fs::File;

use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::{Broker, Outcome, lowwater, rows};

#[test]
fn a_log_directory_becomes_a_data_directory_once_kafka_has_stopped() {
    let mut broker = Broker::start();
    broker.feed("produce t", "first\nsecond\n").text();
    broker.stop(Signal::TERM);
    let directory = TempDir::new().unwrap();
    let here = directory.path();
    broker.shell(&format!("cp -r \"$(find . -name topics)\" {here:?}/kafka")).text();
    std::os::unix::fs::symlink("kafka", here.join("link")).unwrap();
    let run = |words| lowwater(here, words).output().unwrap();

    let lock = File::create(here.join("kafka/.lock")).unwrap();
    fcntl_lock(&lock, FlockOperation::NonBlockingLockExclusive).unwrap();
    run("import kafka --data-dir data").fails_with(&["Kafka is running", "stop it first"]);
    run("import kafka/t-0 --data-dir data").fails_with(&["Kafka is running"]);
    drop(lock);
    run("import kafka --data-dir link/new/data").fails_with(&["only read", "Nothing was imported"]);
    run("import absent --data-dir data").fails_with(&["cannot use \"absent\""]);

    let lines = rows(&run("import kafka --data-dir data --set retention.ms=2d").text());
    assert!(
        lines[1].starts_with("t 1 ") && lines[1].ends_with("delete 172800000 (2d)"),
        "{lines:?}"
    );
    assert!(lines[3].ends_with("`lowwater serve --data-dir data`"), "{lines:?}");
    run("import kafka --data-dir data").fails_with(&["is not empty"]);
    let report = run("import kafka/t-0 --data-dir other --json").json();
    assert_eq!(report["topics"][0]["config"]["retention.ms"], "-1");

    let serve = lowwater(here, "serve --http :0 --kafka off --data-dir data");
    assert_eq!(Broker::start_as(serve, directory).run("consume t").text(), "first\nsecond\n");
}
