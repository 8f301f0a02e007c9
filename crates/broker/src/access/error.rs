//! Why signing in, or a change to users, failed.

use std::fmt;
use std::sync::Arc;

use lowwater_access::{Resource, Right};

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

/// What a user lacks.
#[derive(Clone, Debug)]
pub struct Denial {
    pub(super) user: Arc<str>,
    /// `None` if any right would do.
    pub(super) right: Option<Right>,
    /// `None` if the request did not give the name, which then must not be told.
    pub(super) name: Option<String>,
}

impl Denial {
    fn describe(&self, resource: Resource) -> impl fmt::Display {
        let Self { user, right, name } = self;
        if resource == Resource::Cluster {
            return format!("only the user \"admin\" may do this, not {user:?}; use its token");
        }
        let grant = right.map_or("grant".into(), |right| format!("{} grant", right.name()));
        let target = match name {
            Some(name) => format!("{resource} {name}"),
            None => format!("a {resource} that this group reads"),
        };
        format!("user {user:?} has no {grant} on {target}; ask the admin for a token that has one")
    }
}
