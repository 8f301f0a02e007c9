//! Lets readers who stand at the same place share one reading and one encoding of the next page.
//!
//! Whoever asks first makes the page, and the others wait for it. It is then kept for a moment, for
//! those who were still sending the page before. A reader who comes later makes its own, and joins
//! the others again at the end of the log.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep_until};

const KEPT_FOR: Duration = Duration::from_secs(1);
/// About what keeping a page takes, besides its bytes.
const SLOT_BYTES: usize = 512;

pub trait Page: Clone + Send + Sync + 'static {
    /// The memory that it takes, or `None` if a later reader must look again.
    fn bytes_to_keep(&self) -> Option<usize>;
}

pub trait Key: Clone + Eq + Hash + Send + Sync + 'static {}

impl<K: Clone + Eq + Hash + Send + Sync + 'static> Key for K {}

pub struct SharedPages<K: Key, P> {
    max_bytes: usize,
    slots: Arc<Slots<K, P>>,
    kept: Arc<Mutex<Kept<K, P>>>,
}

type Slots<K, P> = Mutex<HashMap<K, Weak<Slot<K, P>>>>;

struct Slot<K: Key, P> {
    key: K,
    page: OnceCell<P>,
    slots: Arc<Slots<K, P>>,
}

/// With its size and its deadline.
type KeptSlot<K, P> = (Arc<Slot<K, P>>, usize, Instant);

struct Kept<K: Key, P> {
    /// Oldest first.
    slots: VecDeque<KeptSlot<K, P>>,
    bytes: usize,
    is_swept: bool,
}

impl<K: Key, P> Slot<K, P> {
    fn withdraw(&self) {
        let mut slots = self.slots.lock();
        if slots.get(&self.key).is_some_and(|listed| std::ptr::eq(listed.as_ptr(), self)) {
            slots.remove(&self.key);
        }
    }
}

impl<K: Key, P> Drop for Slot<K, P> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

impl<K: Key, P> Kept<K, P> {
    /// Lets go of what is too old or too much. Gives the deadline of the oldest that is left.
    fn trim(&mut self, max_bytes: usize) -> Option<Instant> {
        let now = Instant::now();
        while let Some((_, bytes, _)) =
            self.slots.pop_front_if(|(_, _, until)| *until <= now || self.bytes > max_bytes)
        {
            self.bytes -= bytes;
        }
        self.slots.front().map(|(_, _, until)| *until)
    }
}

impl<K: Key, P: Page> SharedPages<K, P> {
    pub fn new(max_bytes: usize) -> Self {
        let kept = Kept { slots: VecDeque::new(), bytes: 0, is_swept: false };
        Self { max_bytes, slots: Arc::default(), kept: Arc::new(Mutex::new(kept)) }
    }

    /// The page at `key`. If whoever makes it fails or leaves, the next who waits makes it.
    pub async fn get<E>(&self, key: K, make: impl Future<Output = Result<P, E>>) -> Result<P, E> {
        let slot = self.slot(key);
        let make_and_keep = async || {
            let page = make.await?;
            match page.bytes_to_keep() {
                Some(bytes) => self.keep(slot.clone(), bytes + SLOT_BYTES),
                None => slot.withdraw(),
            }
            Ok(page)
        };
        slot.page.get_or_try_init(make_and_keep).await.cloned()
    }

    fn slot(&self, key: K) -> Arc<Slot<K, P>> {
        let mut slots = self.slots.lock();
        slots.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let slot = Slot { key: key.clone(), page: OnceCell::new(), slots: self.slots.clone() };
            let slot = Arc::new(slot);
            slots.insert(key, Arc::downgrade(&slot));
            slot
        })
    }

    fn keep(&self, slot: Arc<Slot<K, P>>, bytes: usize) {
        let mut kept = self.kept.lock();
        kept.slots.push_back((slot, bytes, Instant::now() + KEPT_FOR));
        kept.bytes += bytes;
        kept.trim(self.max_bytes);
        if !std::mem::replace(&mut kept.is_swept, true) {
            tokio::spawn(sweep(self.kept.clone()));
        }
    }
}

async fn sweep<K: Key, P>(kept: Arc<Mutex<Kept<K, P>>>) {
    let next_deadline = || {
        let mut kept = kept.lock();
        let deadline = kept.trim(usize::MAX);
        kept.is_swept = deadline.is_some();
        deadline
    };
    while let Some(deadline) = next_deadline() {
        sleep_until(deadline).await;
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures_util::future::join_all;
    use tokio::time::{sleep, timeout};

    use super::*;

    const MOMENT: Duration = Duration::from_millis(10);

    impl Page for usize {
        fn bytes_to_keep(&self) -> Option<usize> {
            Some(*self).filter(|bytes| *bytes > 0)
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_thousand_readers_cost_one_encoding_and_nothing_is_kept_for_long() {
        let (pages, made) = (SharedPages::new(10_000), Cell::new(0));
        let read = |place: u32, bytes: usize| {
            let made = &made;
            pages.get(place, async move {
                sleep(MOMENT).await;
                made.set(made.get() + 1);
                Ok::<_, ()>(bytes)
            })
        };
        assert_eq!(join_all((0..1000).map(|_| read(0, 6000))).await, [Ok(6000); 1000]);
        assert_eq!((read(0, 1).await, made.get()), (Ok(6000), 1), "one who comes late");
        assert_eq!(read(1, 6000).await, Ok(6000));
        assert_eq!(read(0, 1).await, Ok(1), "both did not fit");
        assert_eq!((read(2, 0).await, read(2, 5).await), (Ok(0), Ok(5)), "an empty page");

        let (left, stayed) = tokio::join!(timeout(MOMENT / 2, read(3, 7)), read(3, 8));
        assert_eq!((left.ok(), stayed), (None, Ok(8)));
        sleep(2 * KEPT_FOR).await;
        assert!(pages.slots.lock().is_empty() && pages.kept.lock().bytes == 0);
    }
}
