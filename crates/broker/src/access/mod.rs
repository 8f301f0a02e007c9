//! Users: signing in, what each may do, and making and deleting them.
//!
//! A [`Topic`](crate::Topic) is no proof of a right: whatever takes one checks again.

mod accounts;
mod error;
mod principal;
mod sign_in;
mod transactional_ids;
mod users;

use std::sync::Arc;

use lowwater_store::{Proposer, Store};

pub(crate) use accounts::{Accounts, AdminSecret};
pub use error::{AccessError, Denial};
pub use principal::{HIDDEN_GROUP, Principal};
pub use sign_in::ScramChallenge;
pub use users::User;

use crate::errands::Errands;
use crate::loader::Loader;
use crate::service::Service;
use crate::topology::Topology;

/// Signs users in, and lets the admin make and delete them.
pub type Access = Service<AccessState>;

/// What [`Access`] owns and uses.
pub struct AccessState {
    pub(crate) store: Arc<Store>,
    pub(crate) proposer: Proposer,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) loader: Arc<Loader>,
    pub(crate) errands: Errands,
    pub(crate) topology: Arc<dyn Topology>,
    /// Changes to users take turns.
    pub(crate) turn: tokio::sync::Mutex<()>,
}
