//! Kafka's calls as lists of fields, such as `str:orders` and `i64:7`, in versions that have no tags.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::{Buf, BufMut, Bytes};
use ring::{digest, hmac, pbkdf2};
use serde::Deserialize;

use crate::cluster::nodes::ADMIN;
use crate::harness::{PATIENCE, eventually};

const NULL: &str = "(null)";
/// What a client answers by trying again, perhaps at another node.
const PASSING_ERRORS: [&str; 7] = ["5", "6", "7", "14", "15", "16", "51"];

#[derive(Deserialize)]
pub struct Call {
    /// Its name.
    pub kafka: String,
    pub key: i16,
    pub version: i16,
    pub request: Vec<String>,
    /// A value of `*` stands for any.
    pub reply: Vec<String>,
}

impl Call {
    /// The reply of the node that serves the call, read as fields of the types that are expected.
    pub fn send(&self, listeners: &[&str]) -> Vec<String> {
        let (mut listeners, mut reply) = (listeners.iter().cycle(), Vec::new());
        eventually(|| {
            let listener = listeners.next().unwrap();
            let answer = Connection::sign_in(listener, "SCRAM-SHA-256", "admin", ADMIN)
                .and_then(|mut it| it.call(self.key, self.version, &self.request));
            // A node hangs up while it cannot reach a majority.
            let Ok(mut bytes) = answer else { return false };
            let kinds = self.reply.iter().map(|field| field.split_once(':').unwrap().0);
            reply = kinds.map_while(|kind| read_field(kind, &mut bytes)).collect();
            reply.extend(bytes.has_remaining().then(|| format!("more:{}", bytes.len())));
            let mut errors = reply.iter().filter_map(|field| field.strip_prefix("error:"));
            !errors.any(|code| PASSING_ERRORS.contains(&code))
        });
        reply
    }

    pub fn check(&self, listeners: &[&str]) -> Result<(), String> {
        let reply = self.send(listeners);
        let is_alike = |(now, then): (&String, &String)| now == then || then.ends_with(":*");
        if reply.len() == self.reply.len() && reply.iter().zip(&self.reply).all(is_alike) {
            return Ok(());
        }
        Err(format!("{} now gives {}", self.kafka, reply.join(" ")))
    }
}

fn width(kind: &str) -> usize {
    match kind {
        "i8" => 1,
        "i16" | "error" | "str" => 2,
        "i32" | "count" | "bytes" => 4,
        "i64" => 8,
        _ => panic!("no such type: {kind}"),
    }
}

fn write_field(field: &str, out: &mut Vec<u8>) {
    let (kind, value) = field.split_once(':').unwrap();
    let content = match (kind, value) {
        (_, NULL) => return out.put_int(-1, width(kind)),
        ("str", text) => text.into(),
        ("bytes", encoded) => STANDARD.decode(encoded).unwrap(),
        (_, number) => return out.put_int(number.parse().unwrap(), width(kind)),
    };
    out.put_int(content.len() as i64, width(kind));
    out.extend(content);
}

fn read_field(kind: &str, bytes: &mut Bytes) -> Option<String> {
    let number = (bytes.len() >= width(kind)).then(|| bytes.get_int(width(kind)))?;
    let value = match (kind, usize::try_from(number)) {
        ("str" | "bytes", Err(_)) => NULL.into(),
        ("str" | "bytes", Ok(length)) if length > bytes.len() => return None,
        ("str", Ok(length)) => String::from_utf8_lossy(&bytes.split_to(length)).into(),
        ("bytes", Ok(length)) => STANDARD.encode(bytes.split_to(length)),
        _ => number.to_string(),
    };
    Some(format!("{kind}:{value}"))
}

pub struct Connection(TcpStream);

impl Connection {
    /// Signs in by SCRAM, and so against the keys that are stored for the user.
    pub fn sign_in(address: &str, mechanism: &str, user: &str, token: &str) -> io::Result<Self> {
        let mut connection = Self(TcpStream::connect(address)?);
        connection.0.set_read_timeout(Some(PATIENCE))?;
        connection.call(17, 1, &[format!("str:{mechanism}")])?;
        let first = format!("n={user},r=nonce");
        let challenge = connection.authenticate(&format!("n,,{first}"))?;
        let part = |name| challenge.split(',').find_map(|it| it.strip_prefix(name)).unwrap();
        let last = format!("c=biws,r={}", part("r="));

        let (derivation, mac) = match mechanism {
            "SCRAM-SHA-256" => (pbkdf2::PBKDF2_HMAC_SHA256, hmac::HMAC_SHA256),
            _ => (pbkdf2::PBKDF2_HMAC_SHA512, hmac::HMAC_SHA512),
        };
        let sign = |key: &[u8], text: &str| hmac::sign(&hmac::Key::new(mac, key), text.as_bytes());
        let (salt, rounds) = (STANDARD.decode(part("s=")).unwrap(), part("i=").parse().unwrap());
        let mut salted = vec![0; mac.digest_algorithm().output_len()];
        pbkdf2::derive(derivation, rounds, &salt, token.as_bytes(), &mut salted);
        let (key, said) = (sign(&salted, "Client Key"), format!("{first},{challenge},{last}"));
        let mask = sign(digest::digest(mac.digest_algorithm(), key.as_ref()).as_ref(), &said);
        let proof = Vec::from_iter(key.as_ref().iter().zip(mask.as_ref()).map(|(a, b)| a ^ b));

        let verifier = connection.authenticate(&format!("{last},p={}", STANDARD.encode(proof)))?;
        let expected = sign(sign(&salted, "Server Key").as_ref(), &said);
        assert_eq!(verifier, format!("v={}", STANDARD.encode(expected)));
        Ok(connection)
    }

    fn authenticate(&mut self, message: &str) -> io::Result<String> {
        let mut reply = self.call(36, 0, &[format!("bytes:{}", STANDARD.encode(message))])?;
        let (code, why) = (reply.get_i16(), read_field("str", &mut reply).unwrap());
        if code != 0 {
            return Err(io::Error::other(why));
        }
        Ok(String::from_utf8(reply[4..].into()).unwrap())
    }

    fn call(&mut self, key: i16, version: i16, fields: &[String]) -> io::Result<Bytes> {
        let header =
            [format!("i16:{key}"), format!("i16:{version}"), "i32:1".into(), "str:".into()];
        let mut request = Vec::new();
        header.iter().chain(fields).for_each(|field| write_field(field, &mut request));
        self.0.write_all(&[&(request.len() as u32).to_be_bytes()[..], &request].concat())?;

        let mut length = [0; 4];
        self.0.read_exact(&mut length)?;
        let mut reply = vec![0; u32::from_be_bytes(length) as usize];
        self.0.read_exact(&mut reply)?;
        // It begins with the correlation id.
        Ok(Bytes::from(reply).slice(4..))
    }
}
