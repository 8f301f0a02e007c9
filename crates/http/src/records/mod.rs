//! A record as JSON. Whatever `render` writes, `parse` reads back as the same bytes.

mod parse;
mod render;
mod split;

pub use render::{Renderer, Values};
pub use split::{each_line, each_record, each_record_in};
