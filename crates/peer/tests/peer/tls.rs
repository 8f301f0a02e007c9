use std::sync::Arc;

use lowwater_net::{CertificateError, Tls, crypto_provider, read_certificates};
use lowwater_peer::CallError::Refused;
use lowwater_peer::{Link, Tcp, Trust};
use rustls::{ClientConfig, RootCertStore};
use tempfile::NamedTempFile;
use tokio::io::copy_bidirectional;
use tokio_rustls::TlsConnector;

use crate::calls::{check_large_message, check_stream};
use crate::node::{Node, SECRET, fails, listen, logged_once, say};
use crate::wire::Wire;

/// A certificate that is its own root, and its key.
struct Pair(NamedTempFile);

impl Pair {
    fn new(host: &str) -> Self {
        let pair = rcgen::generate_simple_self_signed([host.to_owned()]).unwrap();
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, pair.cert.pem() + &pair.signing_key.serialize_pem()).unwrap();
        Self(file)
    }

    fn tls(&self) -> Tls {
        Tls::load(self.0.path(), self.0.path()).unwrap()
    }

    fn trust(&self) -> Trust {
        Trust::new(SECRET).with_tls(self.tls(), self.0.path()).unwrap()
    }
}

#[tokio::test]
async fn calls_and_streams_work_under_tls() {
    let trust = Pair::new("127.0.0.1").trust();
    let node = Node::start_with(trust.clone()).await;
    let link = node.link_with(trust, "hello");
    check_large_message(&link, 8 << 20).await;
    check_stream(&link, 3).await;
}

#[tokio::test]
async fn a_certificate_from_another_authority_is_refused() {
    let node = Node::start_with(Pair::new("127.0.0.1").trust()).await;
    let link = node.link_with(Pair::new("127.0.0.1").trust(), "hello");
    fails(say(&link, "a").await, Refused, "invalid peer certificate");
}

#[tokio::test]
async fn a_certificate_for_another_host_is_refused() {
    let trust = Pair::new("elsewhere.invalid").trust();
    let node = Node::start_with(trust.clone()).await;
    fails(say(&node.link_with(trust, "hello"), "a").await, Refused, "not valid for name");
}

#[tokio::test]
async fn tls_on_one_side_only_is_named_on_both() {
    let trust = Pair::new("127.0.0.1").trust();
    let (plain, encrypted) = (Node::start().await, Node::start_with(trust.clone()).await);
    fails(say(&encrypted.link(), "a").await, Refused, "it uses TLS");
    logged_once("this node uses TLS");
    fails(say(&plain.link_with(trust, "hello"), "a").await, Refused, "this node uses TLS");
    logged_once("it uses TLS");
}

#[test]
fn roots_must_hold_a_certificate() {
    let roots = NamedTempFile::new().unwrap();
    let junk = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    std::fs::write(&roots, junk).unwrap();
    let outcome = Trust::new(SECRET).with_tls(Pair::new("127.0.0.1").tls(), roots.path());
    assert!(matches!(outcome, Err(CertificateError::NoCertificate(_))));
}

#[tokio::test]
async fn a_relay_with_a_good_certificate_cannot_pass_proofs_between_sessions() {
    let pair = Pair::new("127.0.0.1");
    let node = Node::start_with(pair.trust()).await;
    let (listener, address) = listen().await;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(read_certificates(pair.0.path()).unwrap());
    let config = ClientConfig::builder_with_provider(crypto_provider());
    let config = config.with_safe_default_protocol_versions().unwrap();
    let config = config.with_root_certificates(roots).with_no_client_auth();

    let (tls, target) = (pair.tls(), node.address.clone());
    tokio::spawn(async move {
        let (mut near, mut far) = (Wire::accept(&listener).await, Wire::connect(&target).await);
        far.send(&near.take(11).await).await;
        near.send(&far.take(11).await).await;
        let mut near = tls.acceptor().await.accept(near.0).await?;
        let name = "127.0.0.1".try_into().unwrap();
        let mut far = TlsConnector::from(Arc::new(config)).connect(name, far.0).await?;
        copy_bidirectional(&mut near, &mut far).await
    });
    let link = Link::new(Arc::new(Tcp), pair.trust(), address, "hello".into());
    fails(say(&link, "a").await, Refused, "another cluster secret");
    assert_eq!(node.greetings(), 0);
}
