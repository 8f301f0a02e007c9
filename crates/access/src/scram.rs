//! The arithmetic of SCRAM (RFC 5802, section 3). Its messages belong to the protocol.

use std::num::NonZeroU32;

use ring::{digest, hmac, pbkdf2};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

/// The fewest that Kafka's clients accept. Stored keys depend on it.
pub const ITERATIONS: NonZeroU32 = NonZeroU32::new(4096).unwrap();

/// The hash of a SCRAM mechanism.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScramHash {
    Sha256,
    Sha512,
}

impl ScramHash {
    fn algorithms(self) -> (hmac::Algorithm, pbkdf2::Algorithm) {
        match self {
            Self::Sha256 => (hmac::HMAC_SHA256, pbkdf2::PBKDF2_HMAC_SHA256),
            Self::Sha512 => (hmac::HMAC_SHA512, pbkdf2::PBKDF2_HMAC_SHA512),
        }
    }

    pub(crate) fn hmac(self, key: &[u8], message: &[u8]) -> hmac::Tag {
        hmac::sign(&hmac::Key::new(self.algorithms().0, key), message)
    }

    fn digest(self, bytes: &[u8]) -> digest::Digest {
        digest::digest(self.algorithms().0.digest_algorithm(), bytes)
    }
}

/// A server's two keys. The default accepts no proof.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ScramKeys {
    stored_key: Vec<u8>,
    server_key: Vec<u8>,
}

impl ScramKeys {
    pub(crate) fn derive(hash: ScramHash, password: &str, salt: &[u8]) -> Self {
        let (mac, stretch) = hash.algorithms();
        let mut salted = vec![0; mac.digest_algorithm().output_len()];
        pbkdf2::derive(stretch, ITERATIONS, salt, password.as_bytes(), &mut salted);
        Self {
            stored_key: hash.digest(hash.hmac(&salted, b"Client Key").as_ref()).as_ref().into(),
            server_key: hash.hmac(&salted, b"Server Key").as_ref().into(),
        }
    }

    /// The server's signature, if the client's proof is right.
    pub fn verify(&self, hash: ScramHash, auth_message: &[u8], proof: &[u8]) -> Option<Vec<u8>> {
        let signature = hash.hmac(&self.stored_key, auth_message);
        let client_key = Vec::from_iter(proof.iter().zip(signature.as_ref()).map(|(a, b)| a ^ b));
        let matches = bool::from(hash.digest(&client_key).as_ref().ct_eq(&self.stored_key));
        (matches && proof.len() == client_key.len())
            .then(|| hash.hmac(&self.server_key, auth_message).as_ref().into())
    }
}
