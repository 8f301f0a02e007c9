//! Finds the idempotency records of a request's key in whichever shards have them.
//!
//! One index serves the node, since asking each shard in turn costs a cache miss apiece. It is
//! derived from the shards, and asking it never waits for a group of commands to be applied.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::{DefaultHashBuilder, HashTable};
use parking_lot::{Mutex, MutexGuard};

/// Growing a table delays the committer, so there are many small ones.
const STRIPES: usize = 64;

/// Where an idempotency record lies.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) shard: u16,
    pub(crate) page: u32,
    pub(crate) position: u32,
}

/// Bytes, because a `u128` would pad each entry.
type Key = [u8; 16];

/// The keys that any shard remembers.
pub struct KnownKeys {
    stripes: [Mutex<HashTable<(Key, Place)>>; STRIPES],
    hasher: DefaultHashBuilder,
    count: AtomicUsize,
}

impl Default for KnownKeys {
    fn default() -> Self {
        let stripes = std::array::from_fn(|_| Mutex::default());
        Self { stripes, hasher: Default::default(), count: AtomicUsize::new(0) }
    }
}

impl KnownKeys {
    fn locate(&self, id: u128) -> (MutexGuard<'_, HashTable<(Key, Place)>>, u64, Key) {
        let key = id.to_be_bytes();
        (self.stripes[id as usize % STRIPES].lock(), self.hasher.hash_one(key), key)
    }

    /// Whether a request with this key has been applied.
    pub fn contains(&self, id: u128) -> bool {
        let (stripe, hash, key) = self.locate(id);
        stripe.find(hash, |entry| entry.0 == key).is_some()
    }

    /// How many idempotency records there are, counting those whose time is up.
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub(crate) fn get(&self, id: u128, shard: u16) -> Option<Place> {
        let (stripe, hash, key) = self.locate(id);
        stripe.find(hash, |entry| entry.0 == key && entry.1.shard == shard).map(|entry| entry.1)
    }

    pub(crate) fn insert(&self, id: u128, place: Place) {
        let (mut stripe, hash, key) = self.locate(id);
        let is_same = |entry: &(Key, Place)| entry.0 == key && entry.1.shard == place.shard;
        let entry = stripe.entry(hash, is_same, |entry| self.hasher.hash_one(entry.0));
        if let hashbrown::hash_table::Entry::Vacant(_) = entry {
            self.count.fetch_add(1, Relaxed);
        }
        entry.insert((key, place));
    }

    pub(crate) fn remove(&self, id: u128, shard: u16) {
        let (mut stripe, hash, key) = self.locate(id);
        if let Ok(found) = stripe.find_entry(hash, |entry| entry.0 == key && entry.1.shard == shard)
        {
            found.remove();
            self.count.fetch_sub(1, Relaxed);
        }
        if stripe.len() < stripe.capacity() / 8 {
            stripe.shrink_to_fit(|entry| self.hasher.hash_one(entry.0));
        }
    }
}
