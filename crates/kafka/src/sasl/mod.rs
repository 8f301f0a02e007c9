//! SASL's mechanisms, with no I/O: tokens in and tokens out. The broker judges the credentials.

mod denial;
mod scram;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::{
    SaslAuthenticateRequest, SaslAuthenticateResponse, SaslHandshakeRequest, SaslHandshakeResponse,
};
use lowwater_access::ScramHash;
use lowwater_broker::Broker;

pub(crate) use self::denial::Denial;
use crate::Context;

/// Each mechanism's name, and its hash if it is one of SCRAM's.
const MECHANISMS: [(&str, Option<ScramHash>); 3] = [
    ("PLAIN", None),
    ("SCRAM-SHA-256", Some(ScramHash::Sha256)),
    ("SCRAM-SHA-512", Some(ScramHash::Sha512)),
];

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
    let user = broker.access().sign_in_as(name, password).map_err(|_| Denial::Credentials)?;
    Ok(broker.acting_as(&user))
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
