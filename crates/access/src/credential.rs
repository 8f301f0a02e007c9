//! Tokens, and what is kept in their place.

use std::fmt;

use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use crate::{ScramHash, ScramKeys};

/// Tokens and salts come from the kernel, never from a seed.
fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}

/// A secret. It is shown once, to whoever made its user.
pub struct Token(String);

impl Token {
    /// 192 random bits. Hex needs no quoting in a shell or a JAAS line, and secret scanners can
    /// look for the prefix.
    pub fn generate() -> Self {
        let digits: String = random::<24>().iter().map(|byte| format!("{byte:02x}")).collect();
        Self(format!("lw_{digits}"))
    }

    /// The secret itself.
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// The SHA-256 of a token, compared in constant time. A random token needs no slower hash.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct TokenHash([u8; 32]);

impl TokenHash {
    /// Hashes a token.
    pub fn of(token: &str) -> Self {
        let hash = digest(&SHA256, token.as_bytes());
        Self(std::array::from_fn(|at| hash.as_ref()[at]))
    }
}

impl PartialEq for TokenHash {
    fn eq(&self, other: &Self) -> bool {
        self.0[..].ct_eq(&other.0).into()
    }
}

impl Eq for TokenHash {}

impl std::hash::Hash for TokenHash {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

/// What makes one user's keys unlike another's.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Salt(pub [u8; 16]);

impl Salt {
    /// A random one.
    pub fn generate() -> Self {
        Self(random())
    }

    /// For a name that no user has: always the same, and to a stranger as random as a real one.
    pub fn decoy_for(&self, name: &str) -> Self {
        let mixed = ScramHash::Sha256.hmac(&self.0, name.as_bytes());
        Self(std::array::from_fn(|at| mixed.as_ref()[at]))
    }
}

/// All that is needed to check a token, and not enough to sign in.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credential {
    pub token_hash: TokenHash,
    pub salt: Salt,
    sha256: ScramKeys,
    sha512: ScramKeys,
}

impl Credential {
    /// Takes a few milliseconds of CPU time.
    pub fn derive(token: &str, salt: Salt) -> Self {
        let keys = |hash| ScramKeys::derive(hash, token, &salt.0);
        let (sha256, sha512) = (keys(ScramHash::Sha256), keys(ScramHash::Sha512));
        Self { token_hash: TokenHash::of(token), salt, sha256, sha512 }
    }

    /// The keys of one mechanism.
    pub fn keys(&self, hash: ScramHash) -> &ScramKeys {
        match hash {
            ScramHash::Sha256 => &self.sha256,
            ScramHash::Sha512 => &self.sha512,
        }
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credential(..)")
    }
}
