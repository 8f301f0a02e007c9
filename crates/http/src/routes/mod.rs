//! Every route, and the one that describes them all.

mod bases;
mod cluster;
mod comeback;
mod console;
mod consume;

mod follow;
mod format;
mod groups;
mod health;
mod metrics;
mod offsets;
mod page;
mod produce;
mod retention;
mod segments;
mod tables;
mod topics;
mod transactions;
mod unmatched;
mod users;
mod workers;

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::response::Response;

use crate::app::App;
use crate::cluster::Class;
use crate::openapi::{self, Operation, Section};
use crate::reply;
use crate::request::NoQuery;

pub use comeback::Comeback;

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
    ("Broker", document_operations),
    ("Broker", console::operations),
];

pub fn router(app: Arc<App>) -> Router {
    openapi::router(TABLE)
        .method_not_allowed_fallback(unmatched::wrong_method)
        .fallback(unmatched::no_route)
        .with_state(app)
}

static DOCUMENT: LazyLock<Vec<u8>> = LazyLock::new(|| reply::to_line(&openapi::document(TABLE)));

fn document_operations() -> Vec<Operation> {
    vec![Operation::get("/openapi.json", Class::Local, document, |spec| {
        spec.named("describeInterface", "Get this document")
            .open()
            .reply(200, "The document.")
            .media(reply::JSON, "OpenAPI 3.1.")
    })]
}

async fn document(_: NoQuery) -> Response {
    reply::typed(reply::JSON, DOCUMENT.as_slice())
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
