//! What the servers of all protocols share: accepting connections, limiting them and ending them.
//! It knows no protocol and no broker.

mod listen;
mod seats;
mod socket;

pub use listen::{Connections, Stopping, accept_until};
pub use seats::Seats;
pub use socket::Socket;
