use serde_json::json;

use crate::harness::{Broker, Outcome, rows};

#[test]
fn a_group_is_moved_shown_and_deleted() {
    let broker = Broker::start();
    broker.feed("produce orders", "a\nb\nc\n").text();
    broker.feed("produce refunds", "a\n").text();
    for (to, row) in [
        ("earliest", "orders 0 0 3 0"),
        ("latest", "orders 0 3 0 0"),
        ("2000-01-01", "orders 0 0 3 0"),
        ("-1", "orders 0 2 1 0"),
        ("1", "orders 0 1 2 0"),
    ] {
        let table = broker.run(&format!("group reset a/b --topic orders --to {to}")).text();
        assert_eq!(rows(&table), ["TOPIC PARTITION OFFSET LAG LOST", row], "{to}");
    }
    broker.run("group reset a/b --topic orders --to 4").fails_with(&["4"]);
    broker.run("group reset a/b --topic refunds --to earliest").text();
    assert_eq!(rows(&broker.run("group list").text())[1], "a/b orders, refunds 3");

    broker.run("group delete a/b --topic orders").text();
    assert_eq!(rows(&broker.run("group describe a/b").text())[1..], ["refunds 0 0 1 0"]);
    broker.run("group delete a/b").text();
    assert_eq!(broker.run("group list --json").json(), json!({ "groups": [] }));
    broker.run("group describe a/b").fails_with(&["a/b"]);
}
