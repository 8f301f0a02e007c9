//! The operations, from which both the router and `/openapi.json` are built.
//!
//! - A route exists only as an [`Operation`], so the document lists exactly what is served.
//! - An operation's description is a function, which runs when the document is first asked for.
//! - The schemas are those of the types in `lowwater_api`.

pub mod parameters;
mod problems;

mod spec;

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::response::IntoResponse;
use axum::routing::{MethodFilter, MethodRouter, on};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Components, HttpMethod, Info, OpenApi, Paths};

use crate::app::App;
use crate::cluster::{self, Class};
use crate::meter;
use crate::request::refuse_conditions;

use spec::SECURITY_SCHEME;
pub use spec::Spec;

const INTRODUCTION: &str = "A commit log whose retention knows its consumers. \
    Of `Content-Type` only `charset` counts, and a body may have `Content-Encoding: gzip` or `zstd`. \
    An unknown or repeated field or parameter is refused, and so is `If-Match` or \
    `If-None-Match` where it cannot be kept. A 4xx reply stored nothing. \
    Tokens are needed only if the broker was started with an admin token.";

/// A heading in the document, and the operations under it.
pub type Section = (&'static str, fn() -> Vec<Operation>);

type Describe = fn(Spec) -> Spec;

/// One method on one path: what serves it, and what describes it.
pub struct Operation {
    pub method: HttpMethod,
    pub path: &'static str,
    #[cfg(test)]
    pub class: Class,
    handler: MethodRouter<Arc<App>>,
    describe: Describe,
}

macro_rules! constructors {
    ($($name:ident: $method:ident, $filter:ident;)*) => {$(
        pub fn $name<T: 'static>(
            path: &'static str,
            class: Class,
            handler: impl Handler<T, Arc<App>>,
            describe: Describe,
        ) -> Self {
            let timed = move |State(app): State<Arc<App>>, request: Request| async move {
                let started = Instant::now();
                let checked =
                    if class.is_about_a_key() { Ok(()) } else { refuse_conditions(&request) };
                let steered = match checked {
                    Ok(()) => cluster::steer(&app, class, request).await,
                    Err(problem) => Err(problem),
                };
                let reply = match steered {
                    Ok(ControlFlow::Continue(request)) => handler.call(request, app.clone()).await,
                    Ok(ControlFlow::Break(reply)) => reply,
                    Err(problem) => problem.into_response(),
                };
                meter::note(&app, stringify!($filter), path, started, &reply);
                reply
            };
            let handler = on(MethodFilter::$filter, timed);
            Self { method: HttpMethod::$method, path, #[cfg(test)] class, handler, describe }
        }
    )*};
}

impl Operation {
    constructors! {
        get: Get, GET;
        put: Put, PUT;
        post: Post, POST;
        patch: Patch, PATCH;
        delete: Delete, DELETE;
    }
}

pub fn router(table: &[Section]) -> Router<Arc<App>> {
    let operations = table.iter().flat_map(|(_, operations)| operations());
    operations.fold(Router::new(), |router, it| router.route(it.path, it.handler))
}

pub fn document(table: &[Section]) -> OpenApi {
    let mut components = Components::new();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    components.add_security_scheme(SECURITY_SCHEME, bearer);
    problems::register(&mut components);
    let mut paths = Paths::new();
    for (heading, operations) in table {
        for Operation { method, path, describe, .. } in operations() {
            // OpenAPI cannot say that a variable takes the rest of the path.
            let path = path.replace("{*", "{");
            let operation = describe(Spec::new(heading, &method, &path)).finish(&mut components);
            paths.add_path_operation(path, vec![method], operation);
        }
    }
    let mut info = Info::new("lowwater", env!("CARGO_PKG_VERSION"));
    info.description = Some(INTRODUCTION.to_owned());
    let mut document = OpenApi::new(info, paths);
    document.components = Some(components);
    document
}
