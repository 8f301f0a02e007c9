//! How a connection begins. Numbers are big-endian, and sizes are in bytes.
//!
//! ```text
//! dialer                                                                      acceptor
//!   ── opening    "LOWPEER\n" │ version 2 │ uses TLS 1 ──────────────────────────────>
//!   <─ opening    the same, or both sides close ──────────────────────────────────────
//!   <═ TLS, if it is used, which carries all that follows ═══════════════════════════>
//!   ── hello      nonce 32 │ is a stream 1 │ service 1 │ length 2 │ greeting ────────>
//!   <─ challenge  nonce 32 ───────────────────────────────────────────────────────────
//!   ── proof 32 ─────────────────────────────────────────────────────────────────────>
//!   <─ verdict    0 admitted or 1 refused │ length 2 │ reason │ proof 32 ─────────────
//!                 or only 2, for a wrong proof
//! ```
//!
//! - Every version must keep the opening's layout, so that both sides can name what differs.
//! - The dialer proves first, so that merely connecting yields nothing to guess the secret from.
//! - Without TLS, only the handshake is proved. Whoever can alter packets can alter what follows.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::calls::SILENCE_LIMIT;
use crate::proof::{Nonce, Role, Transcript, nonce};
use crate::{Guest, Host, Stream, Trust};

/// Of the handshake and the frames. Nodes talk only to those of the same, so it rises only with a
/// stop of the whole cluster. What calls carry has a version of its own, which rises while it runs.
pub const PROTOCOL_VERSION: u16 = 2;
/// That of release 2d0f4d6.
const FIRST_VERSION: u16 = 1;

const MAGIC: [u8; 8] = *b"LOWPEER\n";
const TIME_LIMIT: Duration = Duration::from_secs(5);
const MAX_TEXT_BYTES: usize = 4096;

const ADMITTED: u8 = 0;
const REFUSED: u8 = 1;
const WRONG_PROOF: u8 = 2;

/// Why a handshake failed. "It" is the other side.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("it closed the connection during the handshake")]
    Closed,
    #[error("{0}")]
    Broken(io::Error),
    #[error("it does not speak lowwater's peer protocol; a peer address is only for other nodes")]
    Stranger,
    #[error(
        "it speaks version {0} of the peer protocol, and this node version {PROTOCOL_VERSION}; \
         run the same release on both"
    )]
    Version(u16),
    #[error(
        "it speaks version {FIRST_VERSION} of the peer protocol, and this node version \
         {PROTOCOL_VERSION}, so it runs release 2d0f4d6; a cluster of 2d0f4d6 is stopped as a \
         whole, once, and started again with the new binary"
    )]
    FirstVersion,
    #[error("{0} uses TLS between nodes, and {1} does not; turn it on for all nodes or for none")]
    TlsOnOneSide(&'static str, &'static str),
    #[error(
        "TLS failed: {0}; each node needs a certificate for the host in its peer address, from an \
         authority that the others trust"
    )]
    Tls(String),
    #[error("it has another cluster secret; give all nodes the same one")]
    Secret,
    #[error("a greeting or reason of {0} bytes is over the limit of {MAX_TEXT_BYTES}")]
    TooLong(usize),
    #[error("{0}")]
    NotAdmitted(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>()) {
            Some(cause) => Self::Tls(printable(cause.to_string().as_bytes())),
            None if error.kind() == ErrorKind::UnexpectedEof => Self::Closed,
            None => Self::Broken(error),
        }
    }
}

/// A dialer that has proved the secret and been let in.
pub(crate) struct Admitted {
    pub stream: Stream,
    pub guest: Arc<dyn Guest>,
    /// `None` for calls.
    pub service: Option<u8>,
}

pub(crate) async fn dial(
    mut plain: Stream,
    trust: &Trust,
    host: &str,
    greeting: &[u8],
    service: Option<u8>,
) -> Result<Stream, Failure> {
    within(TIME_LIMIT, async {
        let opening = opening(trust);
        send(&mut plain, &opening).await?;
        // The kernel accepts connections for a process that is paused.
        agree(trust, within(SILENCE_LIMIT, read_opening(&mut plain)).await?)?;
        let mut transcript = Transcript::new(&opening);
        let mut stream = match &trust.tls {
            None => plain,
            Some(tls) => {
                let name = ServerName::try_from(host.to_owned())
                    .map_err(|_| Failure::Tls(format!("no certificate can name {host:?}")))?;
                let stream = tls.connector.connect(name, plain).await?;
                transcript.bind_to(stream.get_ref().1)?;
                Stream::new(stream)
            }
        };

        let purpose = [service.is_some().into(), service.unwrap_or(0)];
        let hello = [&nonce()?[..], &purpose, &with_length(greeting)?].concat();
        send(&mut stream, &hello).await?;
        let challenge: Nonce = read_array(&mut stream).await?;
        transcript.add(&hello);
        transcript.add(&challenge);
        send(&mut stream, transcript.prove(&trust.key, Role::Dialer).as_ref()).await?;

        let verdict = stream.read_u8().await?;
        if verdict == WRONG_PROOF {
            return Err(Failure::Secret);
        }
        let reason = read_text(&mut stream).await?;
        transcript.add(&[verdict]);
        transcript.add(&with_length(&reason)?);
        if !transcript.is_proved(&trust.key, Role::Acceptor, &read_array(&mut stream).await?) {
            return Err(Failure::Secret);
        }
        if verdict == ADMITTED { Ok(stream) } else { Err(Failure::NotAdmitted(printable(&reason))) }
    })
    .await
}

pub(crate) async fn accept(
    mut plain: Stream,
    trust: &Trust,
    host: &dyn Host,
) -> Result<Admitted, Failure> {
    within(TIME_LIMIT, async {
        let (opening, theirs) = (opening(trust), read_opening(&mut plain).await?);
        send(&mut plain, &opening).await?;
        agree(trust, theirs)?;
        let mut transcript = Transcript::new(&opening);
        let mut stream = match &trust.tls {
            None => plain,
            Some(tls) => {
                let stream = tls.own.acceptor().await.accept(plain).await?;
                transcript.bind_to(stream.get_ref().1)?;
                Stream::new(stream)
            }
        };

        let their_nonce: Nonce = read_array(&mut stream).await?;
        let purpose @ [is_stream, service] = read_array(&mut stream).await?;
        let greeting = read_text(&mut stream).await?;
        let challenge = nonce()?;
        send(&mut stream, &challenge).await?;
        transcript.add(&[&their_nonce[..], &purpose, &with_length(&greeting)?].concat());
        transcript.add(&challenge);
        if !transcript.is_proved(&trust.key, Role::Dialer, &read_array(&mut stream).await?) {
            _ = send(&mut stream, &[WRONG_PROOF]).await;
            return Err(Failure::Secret);
        }

        let guest = host.admit(&greeting);
        let (verdict, reason) = match &guest {
            Ok(_) => (ADMITTED, &b""[..]),
            Err(reason) => {
                (REFUSED, &reason.as_bytes()[..reason.floor_char_boundary(MAX_TEXT_BYTES)])
            }
        };
        let said = [&[verdict][..], &with_length(reason)?].concat();
        transcript.add(&said);
        let proof = transcript.prove(&trust.key, Role::Acceptor);
        let sent = send(&mut stream, &[&said, proof.as_ref()].concat()).await;
        let refusal = Failure::NotAdmitted(printable(reason));
        let guest = guest.map_err(|_| refusal)?;
        sent?;
        Ok(Admitted { stream, guest, service: (is_stream != 0).then_some(service) })
    })
    .await
}

async fn within<T>(
    limit: Duration,
    step: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    timeout(limit, step).await.unwrap_or_else(|_| {
        let message = format!("it did not shake hands within {limit:?}");
        Err(Failure::Broken(io::Error::new(ErrorKind::TimedOut, message)))
    })
}

fn opening(trust: &Trust) -> Vec<u8> {
    [&MAGIC[..], &PROTOCOL_VERSION.to_be_bytes(), &[trust.tls.is_some().into()]].concat()
}

/// The other side's version, and whether it uses TLS.
async fn read_opening(plain: &mut Stream) -> Result<(u16, bool), Failure> {
    if read_array(plain).await? != MAGIC {
        return Err(Failure::Stranger);
    }
    let [high, low, uses_tls] = read_array(plain).await?;
    Ok((u16::from_be_bytes([high, low]), uses_tls != 0))
}

fn agree(trust: &Trust, (version, uses_tls): (u16, bool)) -> Result<(), Failure> {
    match (trust.tls.is_some(), uses_tls) {
        _ if version == FIRST_VERSION => Err(Failure::FirstVersion),
        _ if version != PROTOCOL_VERSION => Err(Failure::Version(version)),
        (true, false) => Err(Failure::TlsOnOneSide("this node", "the other")),
        (false, true) => Err(Failure::TlsOnOneSide("it", "this node")),
        _ => Ok(()),
    }
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

async fn read_array<const N: usize>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

fn text_length(length: usize) -> Result<usize, Failure> {
    if length <= MAX_TEXT_BYTES { Ok(length) } else { Err(Failure::TooLong(length)) }
}

fn with_length(text: &[u8]) -> Result<Vec<u8>, Failure> {
    Ok([&(text_length(text.len())? as u16).to_be_bytes(), text].concat())
}

async fn read_text(stream: &mut Stream) -> Result<Vec<u8>, Failure> {
    let mut text = vec![0; text_length(stream.read_u16().await?.into())?];
    stream.read_exact(&mut text).await?;
    Ok(text)
}

/// Escapes whatever in a peer's text could forge a log line or drive a terminal.
pub(crate) fn printable(text: &[u8]) -> String {
    let mut printable = String::new();
    for character in String::from_utf8_lossy(text).chars() {
        match character {
            '"' | '\'' | '\\' => printable.push(character),
            _ => printable.extend(character.escape_debug()),
        }
    }
    printable
}
