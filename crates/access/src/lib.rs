//! Users, what they may do, and how they prove who they are.
//!
//! This crate touches no file, socket or clock. Only a [`Token`] contains a secret, and it cannot be
//! serialised or debugged into view.
//!
//! This crate is internal to lowwater, and any release may change it.

mod credential;
mod grant;
mod scram;

use serde::{Deserialize, Serialize};

pub use credential::{Credential, Salt, Token, TokenHash};
pub use grant::{Grant, Permissions, Resource, Right, check_grants};
pub use scram::{ITERATIONS, ScramHash, ScramKeys};

/// The user whose token is given at the start, and who may do everything.
pub const ADMIN: &str = "admin";

/// A user, as it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredUser {
    pub grants: Vec<Grant>,
    pub credential: Credential,
}
