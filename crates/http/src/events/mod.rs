//! The parts of a stream of server-sent events: its ids, its pages, and how followers share those.

mod event_id;
mod id_ration;
mod page;
mod shared_pages;

pub use event_id::{EventId, LAST_EVENT_ID};
pub use id_ration::{IdRation, Withheld, lone_id};
pub use page::{EventPages, Events, Place, Standpoint};
