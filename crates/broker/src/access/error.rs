//! Why signing in, or a change to users, failed.

use std::sync::Arc;

use lowwater_access::Resource;

use super::Denial;

/// Why signing in, or a change to users, failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum AccessError {
    #[error("the token is wrong, or its user has been deleted; check it, or ask the admin for one")]
    Unauthenticated,

    #[error("{}", denial.describe(*resource))]
    Forbidden { resource: Resource, denial: Box<Denial> },

    #[error("authentication is off, so there are no users; set LOWWATER_ADMIN_TOKEN on the broker")]
    AuthenticationOff,

    #[error("there is no user {user:?}; check the name, or create it")]
    UserNotFound { user: Arc<str> },

    #[error("user {user:?} exists; delete it first, or choose another name")]
    UserExists { user: Arc<str> },

    #[error("the broker has its limit of {limit} users; delete some")]
    TooManyUsers { limit: usize },
}

impl AccessError {
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::Unauthenticated => "unauthenticated",
            Self::Forbidden { .. } => "forbidden",
            Self::AuthenticationOff => "authentication_off",
            Self::UserNotFound { .. } => "user_not_found",
            Self::UserExists { .. } => "user_exists",
            Self::TooManyUsers { .. } => "too_many_users",
        }
    }
}
