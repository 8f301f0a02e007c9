//! Replies as pieces of memory, so that fetched batches reach the socket without a copy.

use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use kafka_protocol::protocol::{Encodable, HeaderVersion};
use lowwater_broker::{Budget, Charge, FREE_BYTES, Lists};

use crate::error::Fault;

/// Below this, a copy costs less than one more slice in a write.
const COPIED_BYTES: usize = 2048;

/// Writes a length or a null, which takes `width` bytes unless the version is flexible.
pub(crate) fn put_length(
    out: &mut impl BufMut,
    length: Option<usize>,
    width: usize,
    is_flexible: bool,
) {
    if !is_flexible {
        return out.put_int(length.map_or(-1, |length| length as i64), width);
    }
    let mut rest = length.map_or(0, |length| length + 1);
    while rest >= 0x80 {
        out.put_u8(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.put_u8(rest as u8);
}

/// Bytes on their way out: one reply's, or those of several that go in one write.
#[derive(Default)]
pub(crate) struct Pieces {
    /// None of them is empty.
    shared: VecDeque<Bytes>,
    shared_bytes: usize,
    /// What follows the shared pieces. Encoders write here.
    pub(crate) tail: BytesMut,
    /// The pool of a long list among them.
    pub(crate) owed_to: Option<Lists>,
}

impl Pieces {
    pub(crate) fn push(&mut self, bytes: Bytes) {
        if bytes.len() < COPIED_BYTES {
            return self.tail.put_slice(&bytes);
        }
        self.shared_bytes += self.tail.len() + bytes.len();
        if !self.tail.is_empty() {
            self.shared.push_back(self.tail.split().freeze());
        }
        self.shared.push_back(bytes);
    }

    pub(crate) fn encode<M: Encodable>(&mut self, message: &M, version: i16) -> Result<(), Fault> {
        let name = std::any::type_name::<M>();
        let encoded = message.encode(&mut self.tail, version);
        encoded.map_err(|error| Fault::Unencodable(format!("{name}: {error}")))
    }

    /// Adds a reply, with its length and its header.
    pub(crate) fn push_reply(&mut self, correlation_id: i32, reply: Reply) -> Result<(), Fault> {
        let length = size_of::<i32>() + usize::from(reply.is_flexible) + reply.body.remaining();
        let length = i32::try_from(length).map_err(|_| Fault::Unencodable("2 GiB long".into()))?;
        self.tail.put_i32(length);
        self.tail.put_i32(correlation_id);
        if reply.is_flexible {
            self.tail.put_u8(0); // No tagged fields.
        }
        self.owed_to = reply.body.owed_to.or(self.owed_to.take());
        reply.body.shared.into_iter().for_each(|piece| self.push(piece));
        self.push(reply.body.tail.freeze());
        Ok(())
    }
}

impl Buf for Pieces {
    fn remaining(&self) -> usize {
        self.shared_bytes + self.tail.len()
    }

    fn chunk(&self) -> &[u8] {
        self.shared.front().map_or(&self.tail, |piece| piece)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let pieces = self.shared.iter().map(|piece| &piece[..]).chain([&self.tail[..]]);
        let pairs = slices.iter_mut().zip(pieces.filter(|piece| !piece.is_empty()));
        pairs.map(|(slice, piece)| *slice = IoSlice::new(piece)).count()
    }

    fn advance(&mut self, mut count: usize) {
        while let Some(piece) = self.shared.front_mut() {
            let taken = count.min(piece.len());
            piece.advance(taken);
            (count, self.shared_bytes) = (count - taken, self.shared_bytes - taken);
            if !piece.is_empty() {
                return;
            }
            self.shared.pop_front();
        }
        self.tail.advance(count);
    }
}

/// The answer to one request.
pub(crate) struct Reply {
    /// Whether its header has tagged fields.
    pub(crate) is_flexible: bool,
    pub(crate) body: Pieces,
}

impl Reply {
    /// Keeps `charge` for what was encoded, until that has been sent. Fetched batches have their own.
    pub(crate) fn charge_to(&mut self, budget: &Budget, charge: Charge) {
        if self.body.tail.len() > FREE_BYTES {
            let encoded = std::mem::take(&mut self.body.tail).freeze();
            self.body.push(budget.attach_reply(charge, encoded));
        }
    }

    pub(crate) fn encode<R: Encodable + HeaderVersion>(
        response: &R,
        version: i16,
    ) -> Result<Self, Fault> {
        let mut body = Pieces::default();
        body.tail.reserve(128);
        body.encode(response, version)?;
        Ok(Self { is_flexible: R::header_version(version) >= 1, body })
    }
}
