//! The `Idempotency-Key` header, and the fingerprint that ties it to one request.

use axum::extract::Request;
use crc_fast::{CrcAlgorithm, Digest as Crc};
use lowwater_state::RequestKey;
use sha2::{Digest, Sha256};

use super::Payload;
use crate::problem::{Problem, Result};

const MAX_KEY_BYTES: usize = 255;
const OWN: &str = "Idempotency-Key";
const AFTER: &str = "Lowwater-After";

/// A key whose request has been read up to its body.
pub struct IdempotencyKey {
    id: u128,
    /// Only the key's owner can collide with it, so a checksum is enough.
    fingerprint: Crc,
}

/// The id that the key in this header stands for.
fn id_in(request: &Request, header: &str) -> Result<Option<u128>> {
    let mut given = request.headers().get_all(header).into_iter();
    let Some(key) = given.next() else { return Ok(None) };
    if given.next().is_some() || !(1..=MAX_KEY_BYTES).contains(&key.len()) {
        let detail = format!("give {header} once, with 1 to {MAX_KEY_BYTES} bytes, such as a UUID");
        return Err(Problem::invalid(detail));
    }
    let hash: [u8; 32] = Sha256::digest(key.as_bytes()).into();
    Ok(Some(u128::from_be_bytes(std::array::from_fn(|at| hash[at]))))
}

impl IdempotencyKey {
    /// Whether a request has a key of its own, or names that of another.
    pub fn is_in(request: &Request) -> bool {
        [OWN, AFTER].into_iter().any(|header| request.headers().contains_key(header))
    }

    /// The id of the request that this one is to follow.
    pub fn predecessor(request: &Request) -> Result<Option<u128>> {
        id_in(request, AFTER)
    }

    pub fn of(request: &Request) -> Result<Option<Self>> {
        let Some(id) = id_in(request, OWN)? else { return Ok(None) };
        let uri = request.uri();
        let mut fingerprint = Crc::new(CrcAlgorithm::Crc64Nvme);
        for part in [request.method().as_str(), uri.path(), uri.query().unwrap_or_default()] {
            fingerprint.update(part.as_bytes());
            fingerprint.update(b"\n");
        }
        Ok(Some(Self { id, fingerprint }))
    }

    pub fn with_body(mut self, payload: &Payload) -> RequestKey {
        self.fingerprint.update(payload.bytes());
        RequestKey { id: self.id, fingerprint: self.fingerprint.finalize() }
    }
}
