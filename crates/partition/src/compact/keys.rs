//! The latest offset of each key, in bounded memory.
//!
//! Whole keys are kept and compared, so two that share a hash never merge. They lie end to end in
//! one arena, as `offset: u64, length: u32, bytes`, and the table contains their positions.
//!
//! A lookup misses the cache three times. So each mapped offset also has a bit that says whether it
//! was replaced, and only records from before the first mapped one are looked up again.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use lowwater_record::Offset;

const OFFSET_BYTES: usize = 8;
const ENTRY_HEADER_BYTES: usize = OFFSET_BYTES + 4;

pub(super) struct KeyMap<H = DefaultHashBuilder> {
    hasher: H,
    positions: HashTable<u32>,
    arena: Vec<u8>,
    first_offset: Option<Offset>,
    /// A bit for each offset from `first_offset` on.
    replaced: Vec<u8>,
    max_bytes: usize,
}

fn key_at(arena: &[u8], position: u32) -> &[u8] {
    let entry = arena[position as usize + OFFSET_BYTES..].split_first_chunk();
    entry.map_or(&[], |(length, rest)| &rest[..u32::from_ne_bytes(*length) as usize])
}

impl<H: BuildHasher + Default> KeyMap<H> {
    pub(super) fn new(max_bytes: usize) -> Self {
        let max_bytes = max_bytes.min(u32::MAX as usize);
        let (hasher, positions, arena, first_offset, replaced) = Default::default();
        Self { hasher, positions, arena, first_offset, replaced, max_bytes }
    }

    fn find(&self, hash: u64, key: &[u8]) -> Option<usize> {
        let position = self.positions.find(hash, |position| key_at(&self.arena, *position) == key);
        position.map(|position| *position as usize)
    }

    /// Whether a later record with this key has been mapped.
    pub(super) fn is_replaced(&self, key: &[u8], offset: Offset) -> bool {
        let Some(first) = self.first_offset else { return false };
        if offset < first {
            return self.find(self.hasher.hash_one(key), key).is_some();
        }
        let bit = offset.distance_from(first);
        self.replaced.get((bit / 8) as usize).is_some_and(|bits| bits & (1 << (bit % 8)) != 0)
    }

    fn bytes(&self) -> usize {
        self.positions.allocation_size() + self.arena.len() + self.replaced.len()
    }

    /// Maps the next record. False if there is no room; the first always fits.
    pub(super) fn insert(&mut self, key: &[u8], offset: Offset) -> bool {
        let first = *self.first_offset.get_or_insert(offset);
        let bitmap_bytes = (offset.distance_from(first) / 8 + 1) as usize;
        let bytes = self.bytes().saturating_add(bitmap_bytes - self.replaced.len());
        if bytes > self.max_bytes {
            return false;
        }
        self.replaced.resize(bitmap_bytes, 0);
        let hash = self.hasher.hash_one(key);
        if let Some(slot) = self.find(hash, key).and_then(|at| self.arena[at..].first_chunk_mut()) {
            let bit = u64::from_ne_bytes(std::mem::replace(slot, offset.0.to_ne_bytes())) - first.0;
            self.replaced[(bit / 8) as usize] |= 1 << (bit % 8);
            return true;
        }
        // While a table doubles, the old one and the new one are both in memory.
        let is_growing = self.positions.len() == self.positions.capacity();
        let growth = if is_growing { 2 * self.positions.allocation_size() } else { 0 };
        if bytes + growth + ENTRY_HEADER_BYTES + key.len() > self.max_bytes
            && !self.arena.is_empty()
        {
            return false;
        }
        if self.arena.is_empty() {
            // Pages that are never written cost nothing, and growing would copy.
            _ = self.arena.try_reserve_exact(self.max_bytes);
        }
        let position = self.arena.len() as u32;
        self.arena.extend(offset.0.to_ne_bytes());
        self.arena.extend((key.len() as u32).to_ne_bytes());
        self.arena.extend_from_slice(key);
        let rehash = |position: &u32| self.hasher.hash_one(key_at(&self.arena, *position));
        self.positions.insert_unique(hash, position, rehash);
        true
    }
}

#[cfg(test)]
mod tests {
    use std::hash::{BuildHasherDefault, Hasher};

    use super::*;

    #[derive(Default)]
    struct AlwaysCollides;

    impl Hasher for AlwaysCollides {
        fn finish(&self) -> u64 {
            7
        }

        fn write(&mut self, _: &[u8]) {}
    }

    #[test]
    fn keys_that_share_a_hash_stay_apart() {
        let mut map = KeyMap::<BuildHasherDefault<AlwaysCollides>>::new(1 << 20);
        for (offset, key) in (1..).zip(["a", "ab", "", "a"]) {
            assert!(map.insert(key.as_bytes(), Offset(offset)));
        }
        let records = [("ab", 0), ("b", 0), ("a", 1), ("ab", 2), ("", 3), ("a", 4)];
        let replaced = records.map(|(key, offset)| map.is_replaced(key.as_bytes(), Offset(offset)));
        assert_eq!(replaced, [true, false, true, false, false, false]);
    }

    #[test]
    fn a_map_keeps_to_its_memory_however_many_keys_or_offsets_come() {
        let mut map = KeyMap::<DefaultHashBuilder>::new(100_000);
        let keys = (0u64..).take_while(|key| map.insert(&key.to_be_bytes(), Offset(*key))).count();
        assert!(keys > 2500 && !map.insert(&0u64.to_be_bytes(), Offset(1 << 40)));
        assert!(map.bytes() <= 100_000);
    }
}
