//! The messages of SCRAM (RFC 5802), with no channel binding. Extensions are ignored.
//!
//! ```text
//! client  n,[a=NAME],n=NAME,r=NONCE
//! server  r=NONCE+OURS,s=SALT,i=ITERATIONS
//! client  c=HEADER,r=NONCE+OURS,p=PROOF
//! server  v=SIGNATURE
//! ```

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use lowwater_access::ScramHash;
use lowwater_broker::{Broker, ScramChallenge};
use ring::rand::{SecureRandom, SystemRandom};

use super::Denial;

const NONCE_BYTES: usize = 24;

/// What the client's final message is checked against.
pub(crate) struct Challenged {
    challenge: ScramChallenge,
    expected: Expected,
    /// The messages so far, as they are signed.
    transcript: String,
}

struct Expected {
    /// What came before the name in the first message, in base64.
    header: String,
    client_nonce: String,
    nonce: String,
}

struct ClientFirst<'a> {
    header: &'a str,
    bare: &'a str,
    name: String,
    nonce: &'a str,
}

fn unescape(name: &str) -> Option<String> {
    let is_valid = name.split('=').skip(1).all(|it| it.starts_with("2C") || it.starts_with("3D"));
    (is_valid && !name.is_empty()).then(|| name.replace("=2C", ",").replace("=3D", "="))
}

fn parse_first(message: &str) -> Result<ClientFirst<'_>, Denial> {
    const MALFORMED: Denial = Denial::Malformed("is not the first of SCRAM");
    // "y" is from a client that could bind the channel, and rightly believes that we cannot.
    let ["n" | "y", acting_as, bare] = Vec::from_iter(message.splitn(3, ','))[..] else {
        return Err(MALFORMED);
    };
    let mut attributes = bare.split(',');
    let mut next = |prefix: &str| attributes.next()?.strip_prefix(prefix);
    let name = next("n=").and_then(unescape).ok_or(MALFORMED)?;
    let is_nonce = |it: &&str| !it.is_empty() && it.bytes().all(|byte| byte.is_ascii_graphic());
    let nonce = next("r=").filter(is_nonce).ok_or(MALFORMED)?;
    if !acting_as.is_empty()
        && acting_as.strip_prefix("a=").and_then(unescape).as_ref() != Some(&name)
    {
        return Err(Denial::OtherIdentity);
    }
    Ok(ClientFirst { header: &message[..message.len() - bare.len()], bare, name, nonce })
}

/// The part of the final message that is signed, and the proof.
fn parse_final<'a>(message: &'a str, expected: &Expected) -> Result<(&'a str, Vec<u8>), Denial> {
    const MALFORMED: Denial = Denial::Malformed("is not the last of SCRAM");
    let (signed, proof) = message.rsplit_once(",p=").ok_or(MALFORMED)?;
    let mut attributes = signed.split(',');
    let mut next = |prefix: &str| attributes.next()?.strip_prefix(prefix);
    let (header, nonce) = next("c=").zip(next("r=")).ok_or(MALFORMED)?;
    // Older librdkafka puts its own nonce in front once more.
    let is_ours = nonce == expected.nonce
        || nonce.strip_prefix(&expected.client_nonce) == Some(&expected.nonce);
    // franz-go sends that of "n,," whatever its first message had. No channel is bound either way.
    if ![&*expected.header, "biws"].contains(&header) || !is_ours {
        return Err(Denial::Malformed("belongs to another exchange"));
    }
    Ok((signed, BASE64.decode(proof).map_err(|_| MALFORMED)?))
}

/// Answers the client's first message.
pub(super) fn challenge(
    broker: &Broker,
    hash: ScramHash,
    message: &str,
) -> Result<(String, Challenged), Denial> {
    let first = parse_first(message)?;
    let mut ours = [0; NONCE_BYTES];
    SystemRandom::new().fill(&mut ours).map_err(|_| Denial::NoRandomness)?;
    let nonce = format!("{}{}", first.nonce, BASE64.encode(ours));
    let challenge = broker.access().scram_challenge(&first.name, hash);
    let reply =
        format!("r={nonce},s={},i={}", BASE64.encode(challenge.salt()), challenge.iterations());
    let expected =
        Expected { header: BASE64.encode(first.header), client_nonce: first.nonce.into(), nonce };
    let transcript = format!("{},{reply}", first.bare);
    Ok((reply, Challenged { challenge, expected, transcript }))
}

impl Challenged {
    /// Answers the client's final message.
    pub(super) fn verify(self, broker: &Broker, message: &str) -> Result<(String, Broker), Denial> {
        let (signed, proof) = parse_final(message, &self.expected)?;
        let transcript = format!("{},{signed}", self.transcript);
        let (user, signature) = broker
            .access()
            .sign_in_with_proof(self.challenge, transcript.as_bytes(), &proof)
            .map_err(|_| Denial::Credentials)?;
        Ok((format!("v={}", BASE64.encode(signature)), broker.acting_as(&user)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_message_is_read_as_the_rfc_has_it() {
        let first = parse_first("y,a=a=2Cb=3D2C,n=a=2Cb=3D2C,r=x=y,tokenauth=false").unwrap();
        assert_eq!((first.header, &*first.name, first.nonce), ("y,a=a=2Cb=3D2C,", "a,b=2C", "x=y"));
        for bad in [
            "",
            "n,,n=a",
            "n,,n=,r=x",
            "n,,n=a,r=",
            "n,,n=a=,r=x",
            "n,a=b,n=a,r=x",
            "n,,m=must,n=a,r=x",
            "p=tls-unique,,n=a,r=x",
        ] {
            assert!(parse_first(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_final_message_must_repeat_the_header_and_the_nonce() {
        let expected =
            Expected { header: "biws".into(), client_nonce: "me".into(), nonce: "meyou".into() };
        for signed in ["c=biws,r=meyou", "c=biws,r=memeyou", "c=biws,r=meyou,x=1"] {
            assert_eq!(parse_final(&format!("{signed},p=AQ=="), &expected), Ok((signed, vec![1])));
        }
        let with_id = Expected {
            header: BASE64.encode("n,a=me,"),
            client_nonce: "me".into(),
            nonce: "meyou".into(),
        };
        assert!(parse_final("c=biws,r=meyou,p=AQ==", &with_id).is_ok());
        for signed in ["c=eSws,r=meyou", "c=biws,r=me", "c=biws,r=xmeyou", "r=meyou", ""] {
            assert!(parse_final(&format!("{signed},p=AQ=="), &expected).is_err(), "{signed}");
        }
    }
}
