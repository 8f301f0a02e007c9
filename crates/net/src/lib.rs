//! What the servers of all protocols share: accepting connections, limiting, encrypting and ending
//! them. It knows no protocol and no broker.
//!
//! This crate is internal to lowwater, and any release may change it.

mod listen;
mod pem;
mod seats;
mod socket;
mod throttle;
mod tls;

pub use listen::{Connections, Stopping, accept, accept_until};
pub use pem::{CertificateError, read_certificates};
pub use seats::{Refusal, Seats};
pub use socket::Socket;
pub use throttle::LogThrottle;
pub use tls::{Tls, crypto_provider};
