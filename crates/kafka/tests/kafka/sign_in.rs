//! SASL, and what a connection may do before it.

use std::io::Write;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::*;
use lowwater_access::Grant;
use lowwater_broker::Settings;
use lowwater_kafka::{Limits, Options};
use ring::{digest, hmac, pbkdf2};

use crate::server::{Client, Server, batch, framed};

pub const ADMIN_TOKEN: &str = "the-admin-token";

pub fn secured(options: Options) -> Server {
    let mut settings = Settings::default();
    settings.set_admin_token(ADMIN_TOKEN);
    Server::start_as(options, settings)
}

/// Makes a user, and gives its token.
pub fn user(server: &Server, name: &str, grant: Grant) -> String {
    let token = server.runtime.block_on(server.broker.access().create_user(name, vec![grant]));
    token.unwrap().reveal().to_owned()
}

fn handshake(client: &mut Client, version: i16, mechanism: &'static str) -> SaslHandshakeResponse {
    client.call(version, &SaslHandshakeRequest::default().with_mechanism(mechanism.into()))
}

/// Sends a token in this version of SaslAuthenticate, or bare.
fn exchange(client: &mut Client, version: Option<i16>, token: String) -> Result<String, i16> {
    let reply = if let Some(version) = version {
        let request = SaslAuthenticateRequest::default().with_auth_bytes(token.into());
        let response = client.call(version, &request);
        if response.error_code != 0 {
            return Err(response.error_code);
        }
        response.auth_bytes
    } else {
        client.stream.write_all(&framed(token.as_bytes())).unwrap();
        client.receive_bytes()
    };
    Ok(String::from_utf8(reply.into()).unwrap())
}

pub fn signed_in(server: &Server, name: &str, token: &str) -> Client {
    let mut client = server.connect();
    sign_in(&mut client, "PLAIN", Some(2), name, token).unwrap();
    client
}

pub fn sign_in(
    client: &mut Client,
    mechanism: &'static str,
    version: Option<i16>,
    name: &str,
    password: &str,
) -> Result<(), i16> {
    assert_eq!(handshake(client, version.is_some().into(), mechanism).error_code, 0);
    let (mac, derivation) = match mechanism {
        "PLAIN" => return exchange(client, version, format!("\0{name}\0{password}")).map(drop),
        "SCRAM-SHA-256" => (hmac::HMAC_SHA256, pbkdf2::PBKDF2_HMAC_SHA256),
        _ => (hmac::HMAC_SHA512, pbkdf2::PBKDF2_HMAC_SHA512),
    };
    let first = format!("n={name},r=mine");
    let challenge = exchange(client, version, format!("n,,{first}"))?;
    let parts = Vec::from_iter(challenge.split(',').map(|part| &part[2..]));
    let (salt, iterations) = (BASE64.decode(parts[1]).unwrap(), parts[2].parse().unwrap());
    let mut salted = vec![0; mac.digest_algorithm().output_len()];
    pbkdf2::derive(derivation, iterations, &salt, password.as_bytes(), &mut salted);
    let sign = |key: &[u8], text: &str| {
        hmac::sign(&hmac::Key::new(mac, key), text.as_bytes()).as_ref().to_vec()
    };
    let last = format!("c=biws,r={}", parts[0]);
    let (transcript, key) = (format!("{first},{challenge},{last}"), sign(&salted, "Client Key"));
    let signature = sign(digest::digest(mac.digest_algorithm(), &key).as_ref(), &transcript);
    let proof = Vec::from_iter(key.iter().zip(signature).map(|(a, b)| a ^ b));
    let verifier = exchange(client, version, format!("{last},p={}", BASE64.encode(proof)))?;
    let expected = sign(&sign(&salted, "Server Key"), &transcript);
    assert_eq!(verifier, format!("v={}", BASE64.encode(expected)));
    Ok(())
}

#[test]
fn every_mechanism_takes_the_right_password_and_no_other() {
    let server = secured(Options::default());
    let token = user(&server, "ann", Grant::everything());
    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
        for version in [None, Some(0), Some(1), Some(2)] {
            for (name, password) in [("ann", &*token), ("admin", ADMIN_TOKEN)] {
                let mut client = server.connect();
                assert_eq!(sign_in(&mut client, mechanism, version, name, password), Ok(()));
                assert_eq!(client.produce("t", batch(b"v")).0, 0);
            }
        }
        for (name, password) in [("ann", "wrong"), ("ann", ADMIN_TOKEN), ("nobody", &token)] {
            let mut client = server.connect();
            let outcome = sign_in(&mut client, mechanism, Some(2), name, password);
            assert_eq!(outcome, Err(ResponseError::SaslAuthenticationFailed.code()));
            assert!(client.is_closed());
        }
    }
    for bare in ["\0ann\0wrong", &format!("admin\0ann\0{token}"), ""] {
        let mut client = server.connect();
        handshake(&mut client, 0, "PLAIN");
        client.stream.write_all(&framed(bare.as_bytes())).unwrap();
        assert!(client.is_closed());
    }
}

#[test]
fn a_stranger_is_told_the_mechanisms_and_may_not_send_much() {
    let server = secured(Options::default());
    let mut client = server.connect();
    let refused = handshake(&mut client, 1, "GSSAPI");
    assert_eq!(refused.error_code, ResponseError::UnsupportedSaslMechanism.code());
    assert!(refused.mechanisms.len() == 3 && client.is_closed());

    let limits = Limits { sign_in_timeout: Duration::from_secs(3600), ..Limits::default() };
    let patient = secured(Options { limits, ..Options::default() });
    let mut client = patient.connect();
    client.stream.write_all(&(1u32 << 20).to_be_bytes()).unwrap();
    assert!(client.is_closed());
}

#[test]
fn a_silent_stranger_is_closed_out_at_the_sign_in_or_the_tls_handshake() {
    let soon = Duration::from_millis(50);
    let limits = Limits { sign_in_timeout: soon, ..Limits::default() };
    assert!(secured(Options { limits, ..Options::default() }).connect().is_closed());

    let pair = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, pair.cert.pem() + &pair.signing_key.serialize_pem()).unwrap();
    let tls = lowwater_net::Tls::load(file.path(), file.path()).unwrap();
    let tls = Some(tls.with_handshake_timeout(soon));
    assert!(Server::start_with(Options { tls, ..Options::default() }).connect().is_closed());
}

#[test]
fn deleting_a_user_closes_its_connections_and_no_others() {
    let server = secured(Options::default());
    let token = user(&server, "ann", Grant::everything());
    let [mut idle, mut waiting] = [(); 2].map(|()| signed_in(&server, "ann", &token));
    let mut other = signed_in(&server, "admin", ADMIN_TOKEN);
    waiting.send(12, &server.fetch(0).with_max_wait_ms(600_000));
    server.runtime.block_on(server.broker.access().delete_user("ann")).unwrap();
    assert_eq!(other.produce("t", batch(b"v")).0, 0);
    assert!(idle.is_closed() && waiting.is_closed());
}
