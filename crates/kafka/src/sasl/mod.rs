//! SASL's mechanisms, with no I/O: tokens in and tokens out. The broker judges the credentials.

mod scram;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::{
    SaslAuthenticateRequest, SaslAuthenticateResponse, SaslHandshakeRequest, SaslHandshakeResponse,
};
use lowwater_broker::{Broker, ScramHash};

use crate::Context;

/// Each mechanism's name, and its hash if it is one of SCRAM's.
const MECHANISMS: [(&str, Option<ScramHash>); 3] = [
    ("PLAIN", None),
    ("SCRAM-SHA-256", Some(ScramHash::Sha256)),
    ("SCRAM-SHA-512", Some(ScramHash::Sha512)),
];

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

/// A sign-in that waits for the client's next token.
pub(crate) enum Exchange {
    Plain,
    ScramFirst(ScramHash),
    ScramFinal(Box<scram::Challenged>),
}

pub(crate) enum Progress {
    Continues(Exchange),
    SignedIn(Broker),
}

impl Exchange {
    /// Answers a handshake, and begins the exchange if its mechanism is served.
    pub(crate) fn begin(request: &SaslHandshakeRequest) -> (SaslHandshakeResponse, Option<Self>) {
        let found = MECHANISMS.iter().find(|(name, _)| *name == request.mechanism.as_str());
        let response = SaslHandshakeResponse::default()
            .with_mechanisms(MECHANISMS.iter().map(|(name, _)| (*name).into()).collect())
            .with_error_code(found.map_or(ResponseError::UnsupportedSaslMechanism.code(), |_| 0));
        (response, found.map(|(_, hash)| hash.map_or(Self::Plain, Self::ScramFirst)))
    }

    /// Takes a token, and gives the one to send back.
    pub(crate) fn step(self, broker: &Broker, token: &[u8]) -> Result<(String, Progress), Denial> {
        let token = str::from_utf8(token).map_err(|_| Denial::Malformed("is not UTF-8"))?;
        match self {
            Self::Plain => Ok((String::new(), Progress::SignedIn(plain(broker, token)?))),
            Self::ScramFirst(hash) => {
                let (reply, challenged) = scram::challenge(broker, hash, token)?;
                Ok((reply, Progress::Continues(Self::ScramFinal(Box::new(challenged)))))
            }
            Self::ScramFinal(challenged) => {
                let (reply, user) = challenged.verify(broker, token)?;
                Ok((reply, Progress::SignedIn(user)))
            }
        }
    }
}

/// RFC 4616.
fn plain(broker: &Broker, token: &str) -> Result<Broker, Denial> {
    let [acting_as, name, password] = Vec::from_iter(token.split('\0'))[..] else {
        return Err(Denial::Malformed("does not have PLAIN's three parts"));
    };
    if !acting_as.is_empty() && acting_as != name {
        return Err(Denial::OtherIdentity);
    }
    broker.sign_in_as(name, password).map_err(|_| Denial::Credentials)
}

/// SaslHandshake on a connection that has signed in, or need not.
pub(crate) async fn late_handshake(_: &Context, _: SaslHandshakeRequest) -> SaslHandshakeResponse {
    SaslHandshakeResponse::default().with_error_code(ResponseError::IllegalSaslState.code())
}

/// SaslAuthenticate on such a connection.
pub(crate) async fn late_authenticate(
    _: &Context,
    _: SaslAuthenticateRequest,
) -> SaslAuthenticateResponse {
    let why = "this connection has signed in already, or the broker has no admin token";
    SaslAuthenticateResponse::default()
        .with_error_code(ResponseError::IllegalSaslState.code())
        .with_error_message(Some(why.into()))
}
