//! Reads what a client sent: the path, the query and the body. Nothing unknown is let through.

mod body;
mod conditions;
mod content_type;

mod encoding;
mod framing;
mod free_name;
mod input;
pub mod json;
mod key;
mod names;
mod path;
mod query;
mod size;
mod text;

pub use body::{Payload, cut_short};
pub use conditions::{Conditions, entity_tag, refuse_conditions};
pub use content_type::refuse_foreign_records;

pub use framing::check_framing;
pub use free_name::{FreeName, NoQuery, move_name_into_path};
pub use input::Input;
pub use key::IdempotencyKey;
pub use path::Segments;
pub use query::{Parameter, has_parameter, parameters};
pub use text::{line_end, without_byte_order_mark};
