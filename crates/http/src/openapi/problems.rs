//! The replies that refuse a request, each described once and referred to by status.

use lowwater_api::Problem;
use utoipa::openapi::{Components, Content, Header, Ref, RefOr, Response};
use utoipa::{PartialSchema, ToSchema};

/// Each status, its name in the document, and what it means.
const PROBLEMS: [(u16, &str, &str); 17] = [
    (400, "BadRequest", "A name, a parameter, a header or the body is wrong."),
    (401, "Unauthenticated", "The token is missing or unknown."),
    (403, "Forbidden", "The user has no grant for this, or the origin or the host is foreign."),
    (404, "NotFound", "Something that the request names does not exist."),
    (406, "NotAcceptable", "Batches were asked of a whole topic."),
    (408, "RequestTimeout", "The body came too slowly."),
    (409, "Conflict", "The request conflicts with the present state; `code` says how."),
    (410, "Gone", "The offset is below the low-water mark."),
    (412, "PreconditionFailed", "The key is not as the request requires."),
    (413, "TooLarge", "The request or a record is over a limit."),
    (
        415,
        "UnsupportedEncoding",
        "`Content-Encoding`, the `charset` or the form of the records is not one that is taken.",
    ),
    (416, "OutOfRange", "The offset is above the high-water mark."),
    (422, "KeyReused", "The `Idempotency-Key` belongs to another request."),
    (500, "Fault", "Stored data is damaged, or the disk or the broker failed."),
    (501, "UnsupportedTransferEncoding", "`Transfer-Encoding` is not `chunked`."),
    (
        503,
        "Unavailable",
        "The broker is overloaded or stopping, or its cluster lacks a leader; try again.",
    ),
    (507, "NoRoom", "The disk or the partition is full."),
];

const HEADERS: [(u16, &str); 2] = [(401, "WWW-Authenticate"), (503, "Retry-After")];

pub fn register(components: &mut Components) {
    components.schemas.insert(Problem::name().into_owned(), Problem::schema());
    for (status, name, description) in PROBLEMS {
        let mut reply = Response::new(description);
        let content = Content::new(Some(Ref::from_schema_name(Problem::name())));
        reply.content.insert("application/problem+json".to_owned(), RefOr::T(content));
        for (_, header) in HEADERS.iter().filter(|(with, _)| *with == status) {
            reply.headers.insert((*header).to_owned(), RefOr::T(Header::new(String::schema())));
        }
        components.responses.insert(name.to_owned(), RefOr::T(reply));
    }
}

pub fn reference(status: u16) -> RefOr<Response> {
    let known = PROBLEMS.iter().find(|(known, ..)| *known == status);
    let (_, name, _) = known.expect("every problem's status is in the table");
    RefOr::Ref(Ref::from_response_name(*name))
}
