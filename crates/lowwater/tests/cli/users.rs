use std::process::Output;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::{Broker, Outcome, lowwater, rows};

const ADMIN: &str = "the-admin-token-of-this-test";

fn secured() -> Broker {
    let directory = TempDir::new().unwrap();
    let mut serve = lowwater(directory.path(), "serve --http 127.0.0.1:0 --kafka off");
    serve.env("LOWWATER_ADMIN_TOKEN", ADMIN);
    Broker::start_as(serve, directory)
}

fn run_as(broker: &Broker, token: &str, words: &str) -> Output {
    broker.command(words).env("LOWWATER_TOKEN", token).output().unwrap()
}

#[test]
fn a_user_is_made_used_and_deleted_and_its_token_is_written_nowhere() {
    let mut broker = secured();
    broker.run("topic list").fails_with(&["--token", "LOWWATER_TOKEN"]);
    run_as(&broker, "wrong", "topic list").fails_with(&["token is wrong", "LOWWATER_TOKEN"]);
    let create = "user create shop --grant write,read:topics=orders*,x --grant all:groups=a:b*";
    let token = run_as(&broker, ADMIN, create).text().trim().to_owned();
    run_as(&broker, ADMIN, create).fails_with(&["exists"]);

    let (_, log) = broker.stop(Signal::KILL);
    let dump =
        broker.shell("for f in lowwater-data/journal/*; do lowwater dump $f --json; done").text();
    assert!(dump.contains("SetUser") && !dump.contains("server_key"), "{dump}");
    assert!(![log, dump].iter().any(|text| text.contains(&token) || text.contains(ADMIN)));
    let search = broker.shell(&format!("grep -rlF -e {token} -e {ADMIN} lowwater-data"));
    assert_eq!(search.status.code(), Some(1), "{search:?}");
    broker.restart();

    let table =
        ["USER GRANT", "shop read,write:topics=orders*,x", "shop read,write,admin:groups=a:b*"];
    assert_eq!(rows(&run_as(&broker, ADMIN, "user list").text()), table);
    assert_eq!(rows(&run_as(&broker, &token, "user describe").text()), table);
    broker.write("lines", "a\nb\n");
    run_as(&broker, &token, "produce orders lines").text();
    assert_eq!(run_as(&broker, &token, "consume orders --group a:b").text(), "a\nb\n");
    run_as(&broker, &token, "topic delete orders").fails_with(&["no admin grant", "user describe"]);
    run_as(&broker, ADMIN, "user delete shop").text();
    run_as(&broker, &token, "consume orders").fails_with(&["deleted"]);
}

#[test]
fn a_grant_that_is_mistyped_is_refused_with_its_form() {
    let broker = Broker::start();
    for (grant, words) in [
        ("read", "RIGHTS:KIND=PATTERNS"),
        ("raed:topics=a", "is not a right"),
        ("read:topic=a", "topics, groups, transactions"),
        ("read:groups=a:topic=b", "topics, groups, transactions"),
        ("read:topics=a/b", "is no topic pattern"),
        ("read:topics=a", "LOWWATER_ADMIN_TOKEN"),
    ] {
        broker.run(&format!("user create shop --grant {grant}")).fails_with(&[words]);
    }
}
