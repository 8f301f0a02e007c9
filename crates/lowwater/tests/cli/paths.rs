//! Paths that no shell has expanded, and files that Windows has saved.

use std::fs;

use tempfile::TempDir;

use crate::harness::{Broker, Outcome, Process, lowwater};

const TOKEN: &str = "0123456789abcdef0123456789abcdef";

#[test]
fn a_tilde_is_the_home_directory_wherever_a_path_is_given() {
    let [directory, home] = [(); 2].map(|()| TempDir::new().unwrap());
    let file = "data-dir = '~/lw'\nadmin-token-file = '~/token'\narchive = '~/archive'";
    fs::write(home.path().join("c.toml"), file).unwrap();
    fs::write(home.path().join("token"), TOKEN).unwrap();
    let mut serve = lowwater(directory.path(), "serve --http 127.0.0.1:0 --config=~/c.toml");
    serve.env("HOME", home.path());
    let broker = Broker::start_as(serve, directory);
    for words in ["backup ~/vault", "restore ~/vault --data-dir=~/back", "verify ~/back"] {
        let mut command = broker.command(words);
        command.env("HOME", home.path()).env("LOWWATER_TOKEN", TOKEN).output().unwrap().text();
    }
    assert!(["lw", "archive", "vault", "back"].iter().all(|it| home.path().join(it).is_dir()));
    assert_eq!(fs::read_dir(broker.directory.path()).unwrap().count(), 0);
}

#[test]
fn a_path_that_may_mean_two_places_is_refused() {
    let directory = TempDir::new().unwrap();
    fs::create_dir_all(directory.path().join("~/lw")).unwrap();
    for (path, remedy) in [("~/lw", "./~"), ("$HOME/lw", "whole path"), ("~ann/lw", "whole path")] {
        let mut serve = lowwater(directory.path(), "serve --http 127.0.0.1:0");
        serve.env("HOME", directory.path()).env("LOWWATER_DATA_DIR", path);
        Process::spawn(&mut serve).fails_with(&["data-dir", remedy]);
    }
}

#[test]
fn certificates_keys_and_tokens_may_have_byte_order_marks() {
    let directory = TempDir::new().unwrap();
    let pair = || rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (own, other) = (pair(), pair());
    let marked = |text: &str| format!("\u{feff}{text}");
    let key = marked(&own.signing_key.serialize_pem());
    for (name, content) in [
        ("chain", (marked(&own.cert.pem()) + &other.cert.pem()).into_bytes()),
        ("roots", (marked(&other.cert.pem()) + &marked(&own.cert.pem())).into_bytes()),
        ("key", key.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("token", marked(TOKEN).into_bytes()),
    ] {
        fs::write(directory.path().join(name), content).unwrap();
    }
    let words = "serve --http 127.0.0.1:0 --tls-cert chain --tls-key key --admin-token-file token";
    let broker = Broker::start_as(lowwater(directory.path(), words), directory);
    broker.run(&format!("topic list --ca-cert roots --token {TOKEN}")).text();
}
