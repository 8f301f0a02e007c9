//! A page of an event stream, and the place that it is read from.

use std::sync::Arc;

use bytes::Bytes;
use lowwater_broker::{Cursor, History, Offset, ReadOptions, Start};

use super::shared_pages::{Page, SharedPages};
use super::{EventId, Withheld};
use crate::records::Renderer;

/// Where the next page starts.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Place {
    Partition(u32, Start),
    Topic(Cursor),
}

impl Place {
    /// The id of an event after which the stream is here. `None` until the start has been found.
    pub fn id(&self, history: History) -> Option<String> {
        match self {
            Self::Partition(_, Start::Offset(next)) => {
                Some(EventId { next: *next, history }.to_string())
            }
            Self::Partition(..) => None,
            Self::Topic(cursor) => Some(cursor.to_string()),
        }
    }

    pub fn is_long(&self) -> bool {
        matches!(self, Self::Topic(cursor) if cursor.is_long())
    }

    pub fn moved(&self, partition: u32, to: Offset) -> Self {
        let mut place = self.clone();
        match &mut place {
            Self::Partition(_, start) => *start = Start::Offset(to),
            Self::Topic(cursor) => cursor.advance(partition, to),
        }
        place
    }
}

/// All that the next page depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Standpoint {
    pub history: History,
    pub place: Arc<Place>,
    pub options: ReadOptions,
    pub renderer: Renderer,
}

#[derive(Clone)]
pub struct Events {
    /// Empty if no record came in time.
    pub bytes: Bytes,
    pub next: Arc<Place>,
    pub withheld: Option<Withheld>,
}

/// `None` stands for a page that cannot be shared.
impl Page for Option<Events> {
    fn bytes_to_keep(&self) -> Option<usize> {
        let Events { bytes, withheld, .. } = self.as_ref().filter(|it| !it.bytes.is_empty())?;
        Some(bytes.len() + withheld.as_ref().map_or(0, Withheld::bytes))
    }
}

pub type EventPages = SharedPages<Standpoint, Option<Events>>;
