//! Reads what a client sent: the path, the query and the body. Nothing unknown is let through.

mod body;
mod conditions;
mod content_type;
mod depth;
mod encoding;
mod framing;
mod free_name;
mod input;
pub mod json;
mod key;
mod names;
mod path;
mod query;

pub use body::{Payload, cut_short};
pub use conditions::{Conditions, entity_tag, refuse_conditions};
pub use content_type::refuse_foreign_records;
pub use depth::{MAX_DEPTH, is_too_deep};
pub use framing::check_framing;
pub use free_name::{FreeName, move_name_into_path};
pub use input::Input;
pub use key::IdempotencyKey;
pub use lowwater_broker::Charge;
pub use path::Segments;
pub use query::{NoQuery, Parameter, has_parameter, parameters};

/// `bytes` without the byte-order mark that Windows tools put before UTF-8.
pub fn without_byte_order_mark(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
}

/// The byte that ends the lines of `body`: LF, or CR if it has no LF.
pub fn line_end(body: &[u8]) -> u8 {
    if memchr::memchr(b'\n', body).is_some() { b'\n' } else { b'\r' }
}
