//! Describes one operation. What follows from its path, its method and its body is filled in.

use utoipa::ToSchema;
use utoipa::openapi::path::{Operation, Parameter};
use utoipa::openapi::request_body::RequestBody;
use utoipa::openapi::schema::SchemaType;
use utoipa::openapi::security::SecurityRequirement;
use utoipa::openapi::{
    Components, Content, Header, HttpMethod, ObjectBuilder, Ref, RefOr, Required, Response, Schema,
};

use super::{parameters, problems};
use crate::reply::{BYTES, JSON};
use crate::request::FreeName;

pub(super) const SECURITY_SCHEME: &str = "token";
/// The extension that lists the forms of a reply which `Accept` must ask for.
const ON_REQUEST: &str = "x-content-on-request";

pub struct Spec {
    operation: Operation,
    /// The last is the one that media types and headers are added to.
    replies: Vec<(u16, Response)>,
    problems: Vec<u16>,
    schemas: Vec<(String, RefOr<Schema>)>,
    is_open: bool,
}

impl Spec {
    pub(super) fn new(heading: &str, method: &HttpMethod, path: &str) -> Self {
        let mut operation = Operation::new();
        operation.tags = Some(vec![heading.to_owned()]);
        let mut problems = vec![400, 403, 500, 503];
        problems.extend(path.contains('{').then_some(404));
        problems.extend((*method != HttpMethod::Get).then_some(507));
        let spec =
            Self { operation, replies: Vec::new(), problems, schemas: Vec::new(), is_open: false };
        let variables = path.split('/').filter_map(|it| it.strip_prefix('{')?.strip_suffix('}'));
        let free = FreeName::of(path).map(|name| parameters::in_place_of_dash(name.parameter));
        spec.parameters(variables.map(parameters::in_path)).parameters(free)
    }

    /// `id` is what a generated client calls the operation.
    pub fn named(mut self, id: &str, summary: &str) -> Self {
        self.operation.operation_id = Some(id.to_owned());
        self.operation.summary = Some(summary.to_owned());
        self
    }

    /// Says that no token is needed.
    pub fn open(mut self) -> Self {
        self.is_open = true;
        self
    }

    pub fn parameters(mut self, parameters: impl IntoIterator<Item = Parameter>) -> Self {
        for parameter in parameters {
            self.operation.parameters.get_or_insert_default().push(RefOr::T(parameter));
        }
        self
    }

    /// A JSON body that must be there.
    pub fn body<T: ToSchema>(mut self) -> Self {
        self = self.optional_body::<T>();
        self.request_body().required = Some(Required::True);
        self
    }

    pub fn optional_body<T: ToSchema>(mut self) -> Self {
        let content = self.content_of::<T>();
        self.takes(JSON, content)
    }

    /// A body of any bytes.
    pub fn bytes_body(self) -> Self {
        self.takes(BYTES, described("Any bytes."))
    }

    /// Another form of the body, which no schema can describe.
    pub fn or_body(self, media_type: &str, description: &str) -> Self {
        self.takes(media_type, described(description))
    }

    /// A reply, with no body until one is added.
    pub fn reply(mut self, status: u16, description: &str) -> Self {
        self.replies.push((status, Response::new(description)));
        self
    }

    /// A reply whose body is a `T`.
    pub fn json<T: ToSchema>(mut self, status: u16, description: &str) -> Self {
        let content = self.content_of::<T>();
        self.reply(status, description).gives(JSON, content)
    }

    /// A form of the last reply that no schema can describe.
    pub fn media(self, media_type: &str, description: &str) -> Self {
        self.gives(media_type, described(description))
    }

    /// A form that the last reply takes only if `Accept` asks for it. It is kept out of `content`,
    /// or a generated client would give the JSON that it gets the type of any of the forms.
    pub fn on_request(mut self, media_type: &str, description: &str) -> Self {
        let reply = self.last_reply();
        reply.description += &format!("\n\nWith `Accept: {media_type}`: {description}");
        let forms = reply.extensions.get_or_insert_default().entry(ON_REQUEST.to_owned());
        forms.or_default()[media_type] = serde_json::json!({});
        self
    }

    /// A header that the last reply may have. `T` is a number or a string.
    pub fn header<T: ToSchema>(mut self, name: &str, description: &str) -> Self {
        let mut header = Header::new(T::schema());
        header.description = Some(description.to_owned());
        self.last_reply().headers.insert(name.to_owned(), RefOr::T(header));
        self
    }

    /// The statuses of its problems, besides those that any operation of its kind can have.
    pub fn problems(mut self, statuses: &[u16]) -> Self {
        self.problems.extend(statuses);
        self
    }

    pub(super) fn finish(self, components: &mut Components) -> Operation {
        let Self { mut operation, replies, mut problems, schemas, is_open } = self;
        let token = SecurityRequirement::new(SECURITY_SCHEME, [""; 0]);
        operation.security = Some(Vec::from_iter((!is_open).then_some(token)));
        problems.extend((!is_open).then_some(401));
        let replies = replies.into_iter().map(|(status, reply)| (status, RefOr::T(reply)));
        let problems = problems.into_iter().map(|status| (status, problems::reference(status)));
        let responses = problems.chain(replies).map(|(status, it)| (status.to_string(), it));
        operation.responses.responses.extend(responses);
        for (name, schema) in schemas {
            let known = components.schemas.entry(name.clone()).or_insert_with(|| schema.clone());
            debug_assert!(*known == schema, "two schemas are called {name}; use #[schema(as)]");
        }
        operation
    }

    fn content_of<T: ToSchema>(&mut self) -> Content {
        self.schemas.push((T::name().into_owned(), T::schema()));
        T::schemas(&mut self.schemas);
        Content::new(Some(Ref::from_schema_name(T::name())))
    }

    fn takes(mut self, media_type: &str, content: Content) -> Self {
        self.request_body().content.insert(media_type.to_owned(), RefOr::T(content));
        self.problems(&[408, 413, 415, 501])
    }

    fn gives(mut self, media_type: &str, content: Content) -> Self {
        self.last_reply().content.insert(media_type.to_owned(), RefOr::T(content));
        self
    }

    fn request_body(&mut self) -> &mut RequestBody {
        match self.operation.request_body.get_or_insert_with(|| RefOr::T(RequestBody::new())) {
            RefOr::T(body) => body,
            RefOr::Ref(_) => unreachable!("bodies are described in place"),
        }
    }

    fn last_reply(&mut self) -> &mut Response {
        &mut self.replies.last_mut().expect("a reply comes before its parts").1
    }
}

fn described(description: &str) -> Content {
    let schema = ObjectBuilder::new().schema_type(SchemaType::AnyValue);
    Content::new(Some(schema.description(Some(description))))
}
