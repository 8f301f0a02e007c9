//! Authenticated connections between the nodes of a cluster. It knows no Raft and no broker.
//!
//! One node dials through a [`Link`], and the other answers in [`serve`]. Once each has proved
//! that it knows the secret, the connection carries either calls or one plain [`Stream`].
//!
//! This crate is internal to lowwater, and any release may change it.

mod calls;
mod frame;
mod handshake;
mod link;
mod network;
mod outbox;
mod proof;
mod serve;
mod stream;
mod trust;

pub use frame::MAX_MESSAGE_BYTES;
pub use handshake::PROTOCOL_VERSION;
pub use link::{CallError, Link};
pub use network::{Arrivals, Dialer, Network, Tcp};
pub use serve::{Guest, Host, serve};
pub use stream::Stream;
pub use trust::Trust;
