//! Both sides of the protocol, spelled out from its drawing, so that a test can break its rules.

use ring::hmac;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::node::SECRET;

pub const OPENING: &[u8] = b"LOWPEER\n\0\x02\0";
pub const REQUEST: u8 = 1;
pub const REPLY: u8 = 2;
pub const PING: u8 = 4;
pub const PONG: u8 = 5;

pub struct Wire(pub TcpStream);

pub fn hello() -> Vec<u8> {
    [&[7; 32][..], b"\0\0\0\x05hello"].concat()
}

pub fn proof(secret: &str, role: &str, transcript: &[&[u8]]) -> Vec<u8> {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    let text = [format!("lowwater {role}\0").as_bytes(), &transcript.concat()].concat();
    hmac::sign(&key, &text).as_ref().to_vec()
}

pub fn header(kind: u8, id: u64, length: usize) -> Vec<u8> {
    [&[kind][..], &id.to_be_bytes(), &(length as u32).to_be_bytes()].concat()
}

pub fn frame(kind: u8, id: u64, body: &[u8]) -> Vec<u8> {
    [&header(kind, id, body.len()), body].concat()
}

impl Wire {
    pub async fn connect(address: &str) -> Self {
        Self(TcpStream::connect(address).await.unwrap())
    }

    pub async fn accept(listener: &TcpListener) -> Self {
        Self(listener.accept().await.unwrap().0)
    }

    /// Dials, up to where the proof is due. Also gives the challenge.
    pub async fn challenged(address: &str) -> (Self, Vec<u8>) {
        let mut wire = Self::connect(address).await;
        wire.send(&[OPENING, &hello()].concat()).await;
        assert_eq!(wire.take(OPENING.len()).await, OPENING);
        let challenge = wire.take(32).await;
        (wire, challenge)
    }

    pub async fn dialer(address: &str) -> Self {
        let (mut wire, challenge) = Self::challenged(address).await;
        wire.send(&proof(SECRET, "dialer", &[OPENING, &hello(), &challenge])).await;
        let theirs = proof(SECRET, "acceptor", &[OPENING, &hello(), &challenge, &[0; 3]]);
        assert_eq!(wire.take(35).await, [&[0; 3], &theirs[..]].concat());
        wire
    }

    /// Admits a dialer unchecked, with the proof that `prove` makes of the transcript.
    pub async fn acceptor_with(
        listener: &TcpListener,
        prove: impl FnOnce(&[&[u8]]) -> Vec<u8>,
    ) -> Self {
        let mut wire = Self::accept(listener).await;
        wire.send(&[OPENING, &[9; 32]].concat()).await;
        let said = wire.take(OPENING.len() + hello().len()).await;
        wire.take(32).await;
        wire.send(&[&[0; 3], &prove(&[&said, &[9; 32], &[0; 3]])[..]].concat()).await;
        wire
    }

    pub async fn acceptor(listener: &TcpListener) -> Self {
        Self::acceptor_with(listener, |transcript| proof(SECRET, "acceptor", transcript)).await
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    pub async fn take(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).await.unwrap();
        bytes
    }

    /// Reads a first request, and replies with it.
    pub async fn echo(&mut self, words: &str) {
        let request = frame(REQUEST, 0, words.as_bytes());
        assert_eq!(self.take(request.len()).await, request);
        self.send(&frame(REPLY, 0, words.as_bytes())).await;
    }

    /// All that comes until the other side closes or resets the connection.
    pub async fn rest(mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        _ = self.0.read_to_end(&mut bytes).await;
        bytes
    }
}
