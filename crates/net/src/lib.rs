//! What the servers of all protocols share: accepting connections, ending them, and the memory
//! that their requests may take. It knows no protocol and no broker.

mod budget;
mod listen;
mod socket;

pub use budget::{Budget, Charge, Exhausted};
pub use listen::{Connections, Stopping, accept_until};
pub use socket::Socket;
