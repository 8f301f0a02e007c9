//! The line of started requests between a connection's two halves.
//!
//! It wakes no one. Both halves are in one task, which polls the taker right after the giver. A
//! channel would wake that task for every request, and with it another thread.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::Poll;

use parking_lot::Mutex;

pub(super) struct Line<T>(Mutex<VecDeque<Option<T>>>);

impl<T> Line<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(super) fn give(&self, item: T) {
        self.0.lock().push_back(Some(item));
    }

    pub(super) fn close(&self) {
        self.0.lock().push_back(None);
    }

    /// The next item, or `None` at the end.
    pub(super) async fn take(&self) -> Option<T> {
        poll_fn(|_| self.0.lock().pop_front().map_or(Poll::Pending, Poll::Ready)).await
    }
}
