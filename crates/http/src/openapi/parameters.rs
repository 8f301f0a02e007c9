//! Describes what a request says outside its body.

use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::openapi::schema::SchemaType;
use utoipa::openapi::{ObjectBuilder, Required, Type};

const TOPIC: &str = "^[A-Za-z0-9._-]{1,249}$";

pub fn query(name: &str, schema: ObjectBuilder, description: &str) -> Parameter {
    parameter(ParameterIn::Query, name, schema, description).build()
}

pub fn header(name: &str, schema: ObjectBuilder, description: &str) -> Parameter {
    parameter(ParameterIn::Header, name, schema, description).build()
}

pub fn idempotency_key() -> Parameter {
    let key = text().min_length(Some(1)).max_length(Some(255));
    header("Idempotency-Key", key, "Makes the request all or none, and safe to repeat.")
}

pub fn predecessor() -> Parameter {
    let key = text().min_length(Some(1)).max_length(Some(255));
    header("Lowwater-After", key, "The `Idempotency-Key` of a request that must succeed first.")
}

pub(super) fn in_path(name: &str) -> Parameter {
    let word = text().min_length(Some(1));
    let (schema, description) = match name {
        "topic" => (text().pattern(Some(TOPIC)).examples(["orders"]), "The topic's name."),
        "partition" => (whole(0).examples([0]), "The partition's number."),
        "node" => (whole(1).examples([4]), "The node's id."),
        "group" => (word.examples(["billing"]), "The group's name, or `-` if the query has it."),
        "key" => (word.examples(["bolts"]), "The key, or `-` if the query has it."),
        "id" => (word, "The id from the reply that made it."),
        "path" => (word.examples(["journal/snapshot"]), "A path from the base's files."),
        _ => (word, "Its name."),
    };
    parameter(ParameterIn::Path, name, schema, description).required(Required::True).build()
}

/// For a name that may also be in the path.
pub(super) fn in_place_of_dash(name: &str) -> Parameter {
    let description = "The name that `-` stands for in the path. Proxies and browsers alter a path \
                       that has `/` or `..` in a name, so give any name that is not fixed here.";
    query(name, text().min_length(Some(1)), description)
}

/// An offset, a time, a duration or a size.
pub fn number_or_text() -> ObjectBuilder {
    ObjectBuilder::new().schema_type(SchemaType::from_iter([Type::Integer, Type::String]))
}

pub fn text() -> ObjectBuilder {
    ObjectBuilder::new().schema_type(Type::String)
}

pub fn whole(least: u32) -> ObjectBuilder {
    ObjectBuilder::new().schema_type(Type::Integer).minimum(Some(least))
}

/// One of the names in a table that `Input::choice` reads by.
pub fn choice<T>(choices: &[(&str, T)]) -> ObjectBuilder {
    text().enum_values(Some(choices.iter().map(|(name, _)| *name)))
}

fn parameter(
    place: ParameterIn,
    name: &str,
    schema: ObjectBuilder,
    description: &str,
) -> ParameterBuilder {
    let parameter = ParameterBuilder::new().name(name).parameter_in(place);
    parameter.required(Required::False).schema(Some(schema)).description(Some(description))
}
