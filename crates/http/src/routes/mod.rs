//! Every route, and the replies for requests that match none.

mod consume;
mod follow;
mod format;
mod groups;
mod health;
mod page;
mod produce;
mod retention;
mod tables;
mod topics;
mod transactions;
mod workers;

use std::sync::Arc;

use axum::Router;
use axum::http::{Method, StatusCode, Uri};
use axum::routing::{delete, get, post};

use crate::App;
use crate::problem::{Problem, Quoted};

pub use follow::EventPages;

type State = axum::extract::State<Arc<App>>;

pub fn router(app: Arc<App>) -> Router {
    Router::new()
        .route("/healthz", get(health::alive))
        .route("/readyz", get(health::ready))
        .route("/v1/topics", get(topics::list))
        .route(
            "/v1/topics/{topic}",
            get(topics::describe).put(topics::create).patch(topics::alter).delete(topics::delete),
        )
        .route("/v1/topics/{topic}/records", get(consume::topic).post(produce::records))
        .route("/v1/topics/{topic}/raw", post(produce::raw))
        .route("/v1/topics/{topic}/partitions/{partition}/records", get(consume::partition))
        .route("/v1/topics/{topic}/partitions/{partition}/trim", post(retention::trim))
        .route("/v1/topics/{topic}/retention", get(retention::explain))
        .route("/v1/topics/{topic}/retention/preview", post(retention::preview))
        .route("/v1/topics/{topic}/retention/run", post(retention::run))
        .route("/v1/topics/{topic}/keys", get(tables::list))
        .route(
            "/v1/topics/{topic}/keys/{*key}",
            get(tables::get).put(tables::put).delete(tables::delete),
        )
        .route("/v1/transactions", post(transactions::transact))
        .route("/v1/groups", get(groups::list))
        .route(
            "/v1/groups/{group}",
            get(groups::describe).put(groups::subscribe).delete(groups::delete),
        )
        .route("/v1/groups/{group}/poll", post(workers::poll))
        .route("/v1/groups/{group}/ack", post(workers::ack))
        .route("/v1/groups/{group}/release", post(workers::release))
        .route("/v1/groups/{group}/extend", post(workers::extend))
        .route("/v1/groups/{group}/offsets", post(groups::commit))
        .route("/v1/groups/{group}/reset", post(groups::reset))
        .route("/v1/groups/{group}/topics/{topic}", delete(groups::release_topic))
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
