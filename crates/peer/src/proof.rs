//! How each side shows that it knows the secret without giving it away.
//!
//! A proof is the HMAC-SHA256 of a label for the prover's role, and of the transcript so far.
//! The nonces in the transcript keep it from being replayed, the label from being reflected, and
//! the key exported from TLS from being relayed into another session.

use std::io;

use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};

pub type Nonce = [u8; 32];
pub type Proof = [u8; 32];

pub fn nonce() -> io::Result<Nonce> {
    let mut nonce = Nonce::default();
    let filled = SystemRandom::new().fill(&mut nonce);
    filled.map(|()| nonce).map_err(|_| io::Error::other("the system gives no random numbers"))
}

#[derive(Clone, Copy)]
pub enum Role {
    Dialer,
    Acceptor,
}

/// All that both sides have said. Each part has a fixed length or states it.
pub struct Transcript(Vec<u8>);

impl Transcript {
    /// Begins with the opening, which is the same on both sides.
    pub fn new(opening: &[u8]) -> Self {
        Self(opening.to_vec())
    }

    pub fn add(&mut self, part: &[u8]) {
        self.0.extend_from_slice(part);
    }

    pub fn bind_to<Side>(&mut self, session: &rustls::ConnectionCommon<Side>) -> io::Result<()> {
        let key = session.export_keying_material([0; 32], b"EXPORTER-lowwater-peer", None);
        self.add(&key.map_err(io::Error::other)?);
        Ok(())
    }

    pub fn prove(&self, key: &hmac::Key, role: Role) -> hmac::Tag {
        hmac::sign(key, &self.labelled(role))
    }

    /// Takes the same time wherever a wrong proof differs.
    pub fn is_proved(&self, key: &hmac::Key, role: Role, proof: &Proof) -> bool {
        hmac::verify(key, &self.labelled(role), proof).is_ok()
    }

    fn labelled(&self, role: Role) -> Vec<u8> {
        let label: &[u8] = match role {
            Role::Dialer => b"lowwater dialer\0",
            Role::Acceptor => b"lowwater acceptor\0",
        };
        [label, &self.0].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proof_holds_for_one_role_only() {
        let (key, transcript) = (crate::Trust::new("secret").key, Transcript::new(b"said"));
        let proof = transcript.prove(&key, Role::Dialer).as_ref().try_into().unwrap();
        assert!(transcript.is_proved(&key, Role::Dialer, &proof));
        assert!(!transcript.is_proved(&key, Role::Acceptor, &proof));
    }
}
