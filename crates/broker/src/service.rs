//! What all services have in common: each owns its state, and acts for one user.

use std::ops::Deref;
use std::sync::Arc;

use crate::access::Principal;

/// A service, as one user may use it. A method that takes a name checks that user's grants before it
/// looks the name up, so a refusal does not say whether it exists. Clones share the state.
pub struct Service<State> {
    pub(crate) user: Principal,
    state: Arc<State>,
}

impl<State> Service<State> {
    pub(crate) fn new(state: State) -> Self {
        Self { user: Principal::UNRESTRICTED, state: Arc::new(state) }
    }

    pub(crate) fn acting_as(&self, user: &Principal) -> Self {
        Self { user: user.clone(), state: self.state.clone() }
    }

    /// For work that serves everyone, or that outlives its request.
    pub(crate) fn unrestricted(&self) -> Self {
        self.acting_as(&Principal::UNRESTRICTED)
    }
}

impl<State> Clone for Service<State> {
    fn clone(&self) -> Self {
        self.acting_as(&self.user)
    }
}

impl<State> Deref for Service<State> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}
