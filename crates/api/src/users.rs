//! Users and their grants.

use lowwater_access::Right;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(ToSchema)]
#[schema(as = Right, rename_all = "lowercase")]
#[expect(dead_code, reason = "only its schema is used")]
enum RightName {
    Read,
    Write,
    Admin,
    Watch,
}

/// Rights on the names that match. It has at least one list of comma-separated patterns, in which
/// `*` stands for any characters.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    #[schema(value_type = Vec<RightName>, min_items = 1, max_items = 3)]
    pub allow: Vec<Right>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(examples("orders*"))]
    pub topics: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub groups: Option<String>,
    /// Kafka's transactional ids.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transactions: Option<String>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct User {
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9._@-]{0,63}$", examples("shop"))]
    pub name: String,
    #[schema(max_items = 64)]
    pub grants: Vec<Grant>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct UserList {
    pub users: Vec<User>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct NewToken {
    pub name: String,
    /// A bearer token, and the user's SASL password. It cannot be shown again.
    pub token: String,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Identity {
    /// Null when authentication is off.
    #[schema(required)]
    pub name: Option<String>,
    pub grants: Vec<Grant>,
}

impl From<lowwater_access::Grant> for Grant {
    fn from(
        lowwater_access::Grant { allow, topics, groups, transactions }: lowwater_access::Grant,
    ) -> Self {
        Self { allow, topics, groups, transactions }
    }
}
