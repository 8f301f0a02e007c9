//! `dump`, `verify` and `repair`, on the files of a real broker.

use rustix::process::Signal;

use crate::harness::{Broker, Outcome};

#[test]
fn damage_is_found_shown_and_repaired_only_when_asked() {
    let mut broker = Broker::start();
    for line in ["first\u{1b}[2J\n", "second\n", "third\n"] {
        broker.feed("produce t", line).text();
    }
    let run = |broker: &Broker, line: &str, code| {
        let output = broker.shell(line);
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(code), "{line}: {text}");
        text
    };
    let found = run(&broker, "find . -name '*.log'", 0);
    let log = found.trim();
    let dir = log.split("/topics/").next().unwrap();
    assert!(run(&broker, &format!("lowwater verify {dir}"), 1).contains("stop it first"));
    broker.stop(Signal::TERM);
    assert!(run(&broker, &format!("lowwater verify {dir}"), 0).contains("3 records"));

    let mut bytes = broker.shell(&format!("cat {log}")).stdout;
    let at = bytes.windows(6).position(|it| it == b"second").unwrap();
    bytes[at] ^= 1;
    broker.write(log, bytes);
    let dumped = run(&broker, &format!("lowwater dump {log} --records"), 1);
    assert!(dumped.contains(r#""first\u001b[2J""#) && dumped.contains("from offset 1"), "{dumped}");
    let report = run(&broker, &format!("lowwater verify {dir} --json"), 1);
    assert!(report.contains(r#""offsets":{"start":1,"end":2}"#), "{report}");
    assert!(run(&broker, &format!("lowwater repair {dir}"), 1).contains("give up offsets 1 to 1"));
    assert!(run(&broker, &format!("lowwater repair {dir} --yes"), 0).contains("quarantine/1"));
    assert!(run(&broker, &format!("lowwater repair {dir}"), 0).contains("nothing to repair"));
    broker.restart();
    assert_eq!(Vec::from_iter(broker.records("t").iter().map(|it| &it["offset"])), [0, 2]);
}

#[test]
fn an_empty_index_is_said_to_be_empty() {
    let broker = Broker::start();
    broker.write("0.index", Vec::new());
    assert_eq!(broker.shell("lowwater dump 0.index").text().trim(), "0.index has no entries");
    assert_eq!(broker.shell("lowwater dump 0.index --json").text(), "");
}
