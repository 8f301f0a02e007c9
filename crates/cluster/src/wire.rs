//! How nodes encode what they say to each other, and what they keep of it.
//!
//! ```text
//! | length u32 | a request, or a result, in MessagePack | bytes that are neither copied nor encoded |
//! ```
//!
//! Variants and fields go by name, and a reader passes over a field that it does not know. So every
//! message is a struct of our own, and a later release may give it a field that has a default. What
//! needs more than that, such as a new request, waits for the cluster's [version](crate::version).

use bytes::{Buf, Bytes};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// A reply that says no more than that the request was carried out.
#[derive(Serialize, Deserialize)]
pub(crate) struct Done {}

/// A reply of one value, in a form that can gain a field.
#[derive(Serialize, Deserialize)]
pub struct Just<T> {
    pub value: T,
}

/// Encodes a message.
pub fn to_bytes(value: &impl Serialize) -> Bytes {
    rmp_serde::to_vec_named(value).expect("every message can be encoded into memory").into()
}

/// Decodes a message. The error says what it does, to follow its name.
pub fn from_bytes<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    rmp_serde::from_slice(bytes).map_err(|error| {
        format!("cannot be read ({error}); if a later release made it, run that release")
    })
}

pub(crate) fn pack(head: &impl Serialize, body: impl IntoIterator<Item = Bytes>) -> Vec<Bytes> {
    let mut bytes = Vec::with_capacity(256);
    bytes.extend([0; 4]);
    rmp_serde::encode::write_named(&mut bytes, head)
        .expect("every message can be encoded into memory");
    let length = (bytes.len() - 4) as u32;
    bytes[..4].copy_from_slice(&length.to_be_bytes());
    [bytes.into()].into_iter().chain(body).collect()
}

pub(crate) fn unpack<T: DeserializeOwned>(mut message: Bytes) -> Result<(T, Bytes), String> {
    let length = message.try_get_u32().ok().filter(|length| *length as usize <= message.len());
    let head = message.split_to(length.ok_or("a message is cut short")? as usize);
    Ok((from_bytes(&head).map_err(|fault| format!("a message {fault}"))?, message))
}

/// A reply, or why there is none.
pub(crate) type Answer = Result<Vec<Bytes>, String>;

pub(crate) fn answer(head: impl Serialize) -> Answer {
    answer_with(head, None)
}

pub(crate) fn answer_with(head: impl Serialize, body: Option<Bytes>) -> Answer {
    Ok(pack(&Ok::<_, ()>(head), body))
}
