//! Why a sign-in fails.

/// Why a client is not let in. None of these quotes what it sent, which may be a secret.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Denial {
    #[error("the user or the password is wrong; the password is the user's token")]
    Credentials,
    #[error("a user cannot act as another; leave the authorization id empty")]
    OtherIdentity,
    #[error("the SASL message {0}; check the client's mechanism")]
    Malformed(&'static str),
    #[error("the broker has no randomness for a nonce; try again")]
    NoRandomness,
}
