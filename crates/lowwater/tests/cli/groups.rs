use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::harness::{Broker, Outcome, lowwater, rows};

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

#[test]
fn no_name_makes_a_path_that_a_proxy_would_resolve() {
    let broker = Broker::start();
    broker.feed("produce orders", "a\n").text();
    broker.run("group reset ../topics/orders --topic orders --to earliest").text();
    assert_eq!(broker.run("consume orders --group ../topics/orders").text(), "a\n");
    for words in ["group delete g --topic ../x", "topic describe ../x", "user delete .."] {
        broker.run(words).fails_with(&["cannot have a slash"]);
    }
}

#[test]
fn a_kafka_group_is_shown_with_its_state_and_members() {
    let directory = tempfile::TempDir::new().unwrap();
    let serve = lowwater(directory.path(), "serve --http 127.0.0.1:0 --kafka 127.0.0.1:0");
    let broker = Broker::start_as(serve, directory);
    let address = broker.process.listening_at().replace("kafka://", "");
    // JoinGroup v0 from the client "app" to the group "g", with a session of about 17 minutes.
    let join = b"\0\x0b\0\0\0\0\0\x01\0\x03app\0\x01g\0\x10\0\0\0\0\
                 \0\x08consumer\0\0\0\x01\0\x05range\0\0\0\0";
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(&[&(join.len() as u32).to_be_bytes()[..], join].concat()).unwrap();
    stream.read_exact(&mut [0; 4]).unwrap();

    let rows = rows(&broker.run("group describe g").text());
    let [.., header, member] = &rows[..] else { panic!("{rows:?}") };
    assert_eq!(header, "GROUP STATE MEMBER INSTANCE CLIENT HOST");
    assert!(member.starts_with("completing_rebalance app-"), "{member}");
    assert!(member.ends_with(" - app 127.0.0.1"), "{member}");
}
