//! Any node answers any request. A route's [`Class`] says what that takes, and the broker says where.
//!
//! A request is forwarded once at most, and only again if none of it was sent.

mod class;
mod pool;
mod relay;
mod steer;

pub use class::{Class, Named, Sees};
pub use pool::{Pool, SERVICE};
pub use steer::steer;
