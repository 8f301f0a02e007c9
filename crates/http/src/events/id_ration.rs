//! Keeps ids a small part of the stream of a topic with many partitions.
//!
//! Such an id is a cursor, and far longer than a small record. So only some events get one. A client
//! that resumes from the last id that it saw gets the events since then again, and skips none.

use std::sync::Arc;

use bytes::Bytes;

/// An id is sent once the events since the last have come to this many times its length.
const BYTES_FOR_EACH_OF_AN_ID: usize = 16;

/// An id that comes with no event.
pub fn lone_id(id: &str) -> String {
    format!(": keep-alive\nid: {id}\n\n")
}

/// The id of a page that was too small to carry it. Followers share pages, and each has had other
/// bytes since its last id, so each decides for itself whether to put this one in.
#[derive(Clone)]
pub struct Withheld {
    id: Arc<str>,
    /// Where its line would go in the page.
    position: usize,
}

impl Withheld {
    /// Writes `id` into the last event of `page`, at `position`, unless that must wait.
    pub fn unless_sent(
        page: &mut Vec<u8>,
        position: usize,
        id: String,
        is_rationed: bool,
    ) -> Option<Self> {
        let id = Self { id: id.into(), position };
        if is_rationed && !id.is_earned_by(page.len()) {
            return Some(id);
        }
        id.write_into(page);
        None
    }

    pub fn bytes(&self) -> usize {
        self.id.len()
    }

    fn is_earned_by(&self, bytes: usize) -> bool {
        bytes >= BYTES_FOR_EACH_OF_AN_ID * self.id.len()
    }

    fn write_into(&self, page: &mut Vec<u8>) {
        let line = format!("id: {}\n", self.id);
        page.reserve_exact(line.len());
        page.splice(self.position..self.position, line.bytes());
    }
}

/// What one follower has been sent since its last id.
#[derive(Default)]
pub struct IdRation {
    bytes: usize,
    owed: Option<Withheld>,
}

impl IdRation {
    /// The page to send, with its id if that is now due.
    pub fn pass(&mut self, page: Bytes, withheld: Option<Withheld>) -> Bytes {
        let bytes = std::mem::take(self).bytes + page.len();
        match withheld {
            Some(id) if id.is_earned_by(bytes) => {
                let mut page = page.to_vec();
                id.write_into(&mut page);
                return page.into();
            }
            Some(id) => *self = Self { bytes, owed: Some(id) },
            None => {}
        }
        page
    }

    /// For a stream that falls silent or ends: the id of its last event, if that had none.
    pub fn flush(&mut self) -> Option<Bytes> {
        std::mem::take(self).owed.map(|owed| lone_id(&owed.id).into())
    }
}
