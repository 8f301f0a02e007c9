//! Every route, and the replies for requests that match none.

mod bases;
mod cluster;
mod comeback;
mod console;
mod consume;
mod document;
mod event_id;
mod follow;
mod format;
mod groups;
mod health;
mod id_ration;
mod metrics;
mod offsets;
mod page;
mod produce;
mod retention;
mod segments;
mod tables;
mod topics;
mod transactions;
mod users;
mod workers;

use std::sync::Arc;

use axum::Router;
use axum::http::{Method, StatusCode, Uri};

use crate::App;
use crate::openapi::{self, Section};
use crate::problem::{Problem, Quoted};
use crate::server::auth::State;

pub use comeback::Comeback;
pub use follow::EventPages;
pub use produce::is_plain_produce;
pub use workers::GapDescription;

const TABLE: &[Section] = &[
    ("Topics", topics::operations),
    ("Records", produce::operations),
    ("Records", consume::operations),
    ("Groups", groups::operations),
    ("Workers", workers::operations),
    ("Retention", retention::operations),
    ("Retention", segments::operations),
    ("Transactions", transactions::operations),
    ("Tables", tables::operations),
    ("Users", users::operations),
    ("Backup", bases::operations),
    ("Broker", health::operations),
    ("Broker", cluster::operations),
    ("Broker", metrics::operations),
    ("Broker", document::operations),
    ("Broker", console::operations),
];

pub fn router(app: Arc<App>) -> Router {
    openapi::router(TABLE)
        .method_not_allowed_fallback(wrong_method)
        .fallback(no_route)
        .with_state(app)
}

async fn no_route(uri: Uri) -> Problem {
    let remedy = match uri.path() {
        path if path.len() > 1 && path.ends_with('/') => "drop the slash at its end",
        _ => "start from /v1/topics, /v1/topics/NAME/records or /v1/groups",
    };
    let detail = format!("there is no route {}; {remedy}", Quoted(uri.path()));
    Problem::new(StatusCode::NOT_FOUND, "route_not_found", detail)
}

async fn wrong_method(method: Method, uri: Uri) -> Problem {
    let (path, method) = (Quoted(uri.path()), Quoted(method.as_str()));
    let detail = format!("{path} does not take {method}; use a method from the Allow header");
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail)
}

#[cfg(test)]
mod tests {
    use utoipa::openapi::HttpMethod;

    use super::TABLE;
    use crate::cluster::{Class, Sees};

    #[test]
    fn every_route_has_a_class_that_fits_it() {
        for it in TABLE.iter().flat_map(|(_, operations)| operations()) {
            let (path, is_get) = (it.path, it.method == HttpMethod::Get);
            let is_about_groups = path.starts_with("/v1/groups");
            let fits = match it.class {
                Class::Local => is_get && (!path.starts_with("/v1/") || path == "/v1/cluster"),
                Class::Produce => path.ends_with("/records") || path.ends_with("/raw"),
                Class::Read(sees) => {
                    (is_get || path.ends_with("/preview") || path.ends_with("/read"))
                        && !is_about_groups
                        && sees != Sees::Nothing
                }
                Class::Coordinated(sees) => {
                    !(is_get && is_about_groups) || sees == Sees::Everything
                }
                Class::Change(_) => !is_get,
            };
            assert!(fits, "{path} cannot be {:?}", it.class);
            if let Class::Read(sees) | Class::Coordinated(sees) | Class::Change(sees) = it.class {
                let start = match sees {
                    Sees::Group => "/v1/groups/{group}",
                    Sees::Nothing | Sees::Catalog | Sees::Everything => "/",
                    _ => "/v1/topics/{topic}",
                };
                assert!(path.starts_with(start), "{path} does not name what it sees");
            }
        }
    }
}
