//! Serves the OpenAPI document.

use std::sync::LazyLock;

use axum::response::Response;

use super::TABLE;
use crate::cluster::Class;
use crate::openapi::{self, Operation};
use crate::reply;
use crate::request::NoQuery;

static DOCUMENT: LazyLock<Vec<u8>> = LazyLock::new(|| reply::to_line(&openapi::document(TABLE)));

pub fn operations() -> Vec<Operation> {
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
