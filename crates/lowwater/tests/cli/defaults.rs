//! What the real binary does when nobody has thought about it: nothing is lost, and nothing leaks.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::{Broker, Outcome, Process, ask, lowwater, lowwater_after};

const TOKEN: &str = "a-token-of-the-admin";

/// Serves `data` with these options, and gives the log of its start too.
fn serve(data: &Path, options: &str, token: &str) -> (Broker, String) {
    let directory = TempDir::new().unwrap();
    let mut command = lowwater(directory.path(), &format!("serve --http :0 {options} --data-dir"));
    command.arg(data).env("LOWWATER_ADMIN_TOKEN", token);
    Broker::start_logged(command, directory)
}

#[test]
fn defaults_and_sign_in_travel_in_backups_and_archives_and_a_start_says_so() {
    let work = TempDir::new().unwrap();
    let path = |name: &str| work.path().join(name).display().to_string();
    let options = format!("--set retention.ms=-1 --archive {}", path("archive"));
    let (mut first, _) = serve(path("data").as_ref(), &options, TOKEN);
    first.run(&format!("topic create t --token {TOKEN}")).text();
    first.run(&format!("backup {} --token {TOKEN}", path("backup"))).text();
    first.stop(Signal::TERM);
    for store in ["backup", "archive"] {
        first.run(&format!("restore {} --data-dir {}.data", path(store), path(store))).text();
    }

    for data in ["data", "backup.data", "archive.data"].map(path) {
        let (broker, log) = serve(data.as_ref(), "", "");
        assert!(ask(broker.address(), "/v1/topics").starts_with("HTTP/1.1 401"), "{data}");
        assert!(log.contains("retention.ms=-1") && log.contains("--disable-sign-in"), "{log}");
        drop(broker);
        for (options, retention) in
            [("--disable-sign-in", "-1"), ("--reset retention.ms", "604800000")]
        {
            let topic = serve(data.as_ref(), options, "").0.run("topic describe t --json").json();
            assert_eq!(topic["config"]["retention.ms"], retention, "{data}");
        }
    }
}

#[test]
fn a_restore_to_a_moment_before_a_user_was_deleted_does_not_bring_it_back() {
    let work = TempDir::new().unwrap();
    let path = |name: &str| work.path().join(name).display().to_string();
    let (archive, backups) = (path("archive"), path("backups"));
    let (mut first, _) = serve(path("data").as_ref(), &format!("--archive {archive}"), TOKEN);
    let run = |broker: &Broker, words: &str| broker.run(&format!("{words} --token {TOKEN}"));
    let create = |broker: &Broker, user| {
        run(broker, &format!("user create {user} --grant read:topics=*")).text()
    };
    let tokens = ["deleted", "replaced", "deleted-later", "kept"].map(|user| create(&first, user));
    let lsn = run(&first, &format!("backup {backups} --json")).json()["lsn"].clone();
    run(&first, "user delete deleted").text();
    run(&first, "user delete replaced").text();
    create(&first, "replaced");
    run(&first, &format!("backup {backups}")).text();
    first.stop(Signal::TERM);

    let listed = first.run(&format!("backup {archive} --list --json")).json();
    let timeline = listed["timelines"][0]["timeline"].as_str().unwrap();
    let restore = |store: &str, into: &str| {
        let until = format!("--until {lsn} --timeline {timeline}");
        first.run(&format!("restore {store} --data-dir {} {until} --json", path(into))).json()
    };
    let working = |broker: &Broker| {
        tokens.each_ref().map(|it| broker.run(&format!("topic list --token {it}")).status.success())
    };
    for (store, into) in [(&backups, "from-backups"), (&archive, "from-archive")] {
        assert_eq!(
            restore(store, into)["revoked_users"],
            serde_json::json!(["deleted", "replaced"])
        );
        let (mut restored, _) = serve(path(into).as_ref(), &format!("--archive {store}"), TOKEN);
        assert_eq!(working(&restored), [false, false, true, true]);
        run(&restored, "user delete deleted-later").text();
        restored.stop(Signal::TERM);
    }
    restore(&archive, "again");
    assert_eq!(working(&serve(path("again").as_ref(), "", TOKEN).0), [false, false, false, true]);
}

#[test]
fn options_that_would_expose_the_broker_or_contradict_each_other_are_refused() {
    let directory = TempDir::new().unwrap();
    let node = "--node-id 1 --peer-listen 0.0.0.0:0 --peers 1=localhost:1";
    let cases: [(&str, &[&str]); 6] = [
        ("--http 0.0.0.0:0 --admin-token x", &["admin token", "16 characters"]),
        ("--http :0 --kafka 0.0.0.0:0 --admin-token x --allow-anonymous", &["16 characters"]),
        (&format!("--http :0 {node} --cluster-secret x"), &["secret", "16 characters"]),
        ("--admin-token x --disable-sign-in", &["only one"]),
        ("--set retention.ms=1 --reset retention.ms", &["--reset", "--set"]),
        ("--reset retension.ms", &["--reset", "retention.ms"]),
    ];
    for (options, parts) in cases {
        Process::spawn(&mut lowwater(directory.path(), &format!("serve {options}")))
            .fails_with(parts);
        assert!(!directory.path().join("lowwater-data").exists(), "{options}");
    }
}

fn open_to_others(path: &Path, found: &mut Vec<String>) {
    if path.metadata().unwrap().permissions().mode() & 0o077 != 0 {
        found.push(path.display().to_string());
    }
    for entry in std::fs::read_dir(path).into_iter().flatten() {
        open_to_others(&entry.unwrap().path(), found);
    }
}

#[test]
fn only_the_owner_can_read_what_is_served_backed_up_or_restored() {
    let directory = TempDir::new().unwrap();
    let words = "serve --http :0 --kafka :0 --archive archive";
    let command = lowwater_after("umask 022", directory.path(), words);
    let mut broker = Broker::start_as(command, directory);
    let work = "umask 022; echo a | lowwater produce t; lowwater backup backup; lowwater restore backup --data-dir restored";
    broker.shell(work).text();
    broker.stop(Signal::TERM);
    let (root, mut found) = (broker.directory.path().to_owned(), Vec::new());
    ["lowwater-data", "archive", "backup", "restored"]
        .iter()
        .for_each(|it| open_to_others(&root.join(it), &mut found));
    assert_eq!(found, [""; 0]);

    // As an earlier release left them, and as an operator has opened one to a group.
    broker.shell("chmod 755 lowwater-data/topics && chmod 750 lowwater-data/journal").text();
    broker.restart();
    let mode = |name| {
        root.join("lowwater-data").join(name).metadata().unwrap().permissions().mode() & 0o777
    };
    assert_eq!(["topics", "journal"].map(mode), [0o700, 0o750]);
}

#[test]
fn a_client_that_is_too_old_and_keeps_trying_is_logged_once() {
    let (mut broker, kafka) = Broker::start_with_kafka();
    for _ in 0..50 {
        let mut stream = TcpStream::connect(&kafka).unwrap();
        // The head of a Fetch of version 0.
        stream.write_all(&[0, 0, 0, 8, 0, 1, 0, 0, 0, 0, 0, 1]).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
    let (_, log) = broker.stop(Signal::TERM);
    assert_eq!(log.matches("version 0 of call 1 is not served").count(), 1, "{log}");
}
