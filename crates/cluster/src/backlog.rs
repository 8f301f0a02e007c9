//! What waits in one proposal queue for its next batch.
//!
//! Writers who each wait for a reply fall into two crowds: one is answered just as the other's batch
//! leaves, and so sits out a whole round. After a crowd is answered, the next batch therefore waits
//! a moment for it to come back. That halves the rounds. If it does not come, waiting is left off.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

/// More join a batch until it is this large.
const BATCH_BYTES: usize = 8 << 20;
/// A crowd is at least this many, with no more than this in all. Larger batchs gain by overlapping.
const CROWD: usize = 8;
const CROWD_BYTES: usize = 128 << 10;
const CROWD_RETURNS_WITHIN: Duration = Duration::from_millis(3);
/// How many batchs leave at once after a wait was in vain.
const LEAVE_OFF_FOR: u32 = 16;

pub(crate) struct Backlog<T> {
    state: Mutex<State<T>>,
    enough: Notify,
}

struct State<T> {
    /// Each with its size.
    items: VecDeque<(T, usize)>,
    bytes: usize,
    pushed: u64,
    is_closed: bool,
    /// How many the taker waits for. `None` while it does not.
    wanted: Option<usize>,
    /// How many it last took, if they were a crowd.
    crowd: Option<usize>,
    left_off_for: u32,
}

impl<T> State<T> {
    /// Whether the taker has its number, or a full batch.
    fn has_enough(&self) -> bool {
        self.wanted.is_some_and(|wanted| self.items.len() >= wanted || self.bytes >= BATCH_BYTES)
    }
}

impl<T> Default for Backlog<T> {
    fn default() -> Self {
        let (items, bytes, pushed, is_closed, wanted, crowd, left_off_for) = Default::default();
        let state = State { items, bytes, pushed, is_closed, wanted, crowd, left_off_for };
        Self { state: Mutex::new(state), enough: Notify::new() }
    }
}

impl<T> Backlog<T> {
    /// Adds an item, and says whether it did. It does not once it is closed.
    pub(crate) fn push(&self, item: T, bytes: usize) -> bool {
        let mut state = self.state.lock();
        if !state.is_closed {
            state.items.push_back((item, bytes));
            (state.pushed, state.bytes) = (state.pushed + 1, state.bytes + bytes);
            if state.has_enough() {
                self.enough.notify_one();
            }
        }
        !state.is_closed
    }

    /// How many items it was ever given.
    pub(crate) fn pushed(&self) -> u64 {
        self.state.lock().pushed
    }

    /// Drops all items, and takes no more.
    pub(crate) fn close(&self) {
        self.state.lock().is_closed = true;
        self.clear();
    }

    pub(crate) fn clear(&self) -> Vec<T> {
        let mut state = self.state.lock();
        state.bytes = 0;
        state.items.drain(..).map(|(item, _)| item).collect()
    }

    async fn has_at_least(&self, wanted: usize) {
        loop {
            {
                let mut state = self.state.lock();
                state.wanted = Some(wanted);
                if state.has_enough() {
                    state.wanted = None;
                    return;
                }
            }
            self.enough.notified().await;
        }
    }

    async fn await_crowd(&self) {
        let wanted = {
            let mut state = self.state.lock();
            state.left_off_for = state.left_off_for.saturating_sub(1);
            let crowd = state.crowd.filter(|_| state.left_off_for == 0);
            // A few stragglers delay no one.
            crowd.map(|crowd| state.items.len() + crowd - crowd / CROWD)
        };
        if let Some(wanted) = wanted
            && timeout(CROWD_RETURNS_WITHIN, self.has_at_least(wanted)).await.is_err()
        {
            self.state.lock().left_off_for = LEAVE_OFF_FOR;
        }
    }

    /// The items of the next batch, in order. For one task, which has just answered the last.
    pub(crate) async fn take(&self) -> Vec<T> {
        self.await_crowd().await;
        loop {
            self.has_at_least(1).await;
            let (mut state, mut taken, mut bytes) = (self.state.lock(), Vec::new(), 0);
            while let Some((item, size)) = state
                .items
                .pop_front_if(|(_, size)| taken.is_empty() || bytes + *size <= BATCH_BYTES)
            {
                taken.push(item);
                bytes += size;
            }
            state.bytes -= bytes;
            state.crowd = Some(taken.len()).filter(|count| *count >= CROWD && bytes <= CROWD_BYTES);
            if !taken.is_empty() {
                return taken;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    fn push(backlog: &Backlog<usize>, count: usize, bytes: usize) {
        (0..count).for_each(|item| assert!(backlog.push(item, bytes)));
    }

    /// How many the next batch has, and how many milliseconds it waited for them.
    async fn take(backlog: &Backlog<usize>) -> (usize, u128) {
        let began = Instant::now();
        (backlog.take().await.len(), began.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn a_crowd_that_comes_back_shares_the_next_batch() {
        let backlog = Backlog::default();
        push(&backlog, 32, 100);
        assert_eq!(take(&backlog).await, (32, 0));
        push(&backlog, 32, 100);
        let (taken, ()) = tokio::join!(take(&backlog), async { push(&backlog, 30, 100) });
        assert_eq!(taken, (62, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_crowd_that_stays_away_is_waited_for_once() {
        let backlog = Backlog::default();
        for waited in [0, 3, 0, 0] {
            push(&backlog, 32, 100);
            assert_eq!(take(&backlog).await, (32, waited));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_batch_waits_for_no_crowd() {
        let backlog = Backlog::default();
        push(&backlog, 32, 100);
        assert_eq!(take(&backlog).await, (32, 0));
        push(&backlog, 1, BATCH_BYTES);
        assert_eq!(take(&backlog).await, (1, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn few_writers_and_large_ones_never_wait() {
        for (count, bytes) in [(7, 100), (8, 128 << 10), (1, 2 * BATCH_BYTES)] {
            let backlog = Backlog::default();
            for _ in 0..2 {
                push(&backlog, count, bytes);
                assert_eq!(take(&backlog).await, (count, 0));
            }
        }
        let backlog = Backlog::default();
        push(&backlog, 3, BATCH_BYTES / 2);
        assert_eq!([take(&backlog).await, take(&backlog).await], [(2, 0), (1, 0)]);
    }
}
