//! The latest offset of each key, in bounded memory.
//!
//! Whole keys are kept and compared, so two that share a hash never merge. They lie end to end in
//! one arena, as `offset: u64, length: u32, bytes`, and the table holds their positions.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;
use lowwater_record::Offset;

const OFFSET_BYTES: usize = 8;
const ENTRY_HEADER_BYTES: usize = OFFSET_BYTES + 4;

pub(super) struct KeyMap<H = RandomState> {
    hasher: H,
    positions: HashTable<u32>,
    arena: Vec<u8>,
    max_bytes: usize,
}

fn key_at(arena: &[u8], position: u32) -> &[u8] {
    let entry = arena[position as usize + OFFSET_BYTES..].split_first_chunk();
    entry.map_or(&[], |(length, rest)| &rest[..u32::from_ne_bytes(*length) as usize])
}

impl<H: BuildHasher + Default> KeyMap<H> {
    pub(super) fn new(max_bytes: usize) -> Self {
        let max_bytes = max_bytes.min(u32::MAX as usize);
        Self { hasher: H::default(), positions: HashTable::new(), arena: Vec::new(), max_bytes }
    }

    fn find(&self, hash: u64, key: &[u8]) -> Option<usize> {
        let position = self.positions.find(hash, |position| key_at(&self.arena, *position) == key);
        position.map(|position| *position as usize)
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<Offset> {
        let position = self.find(self.hasher.hash_one(key), key)?;
        Some(Offset(u64::from_ne_bytes(*self.arena[position..].first_chunk()?)))
    }

    /// Sets a key's offset. False if the key is new and there is no room; the first always fits.
    pub(super) fn insert(&mut self, key: &[u8], offset: Offset) -> bool {
        let hash = self.hasher.hash_one(key);
        if let Some(position) = self.find(hash, key) {
            self.arena[position..][..OFFSET_BYTES].copy_from_slice(&offset.0.to_ne_bytes());
            return true;
        }
        // While a table doubles, the old one and the new one are both in memory.
        let is_growing = self.positions.len() == self.positions.capacity();
        let table_bytes = self.positions.allocation_size() * if is_growing { 3 } else { 1 };
        let arena_bytes = self.arena.len() + ENTRY_HEADER_BYTES + key.len();
        if table_bytes + arena_bytes > self.max_bytes && !self.arena.is_empty() {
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
        for (offset, key) in (0..).zip(["a", "ab", "", "a"]) {
            assert!(map.insert(key.as_bytes(), Offset(offset)));
        }
        let found = ["a", "ab", "", "b"].map(|key| map.get(key.as_bytes()).map(|offset| offset.0));
        assert_eq!(found, [Some(3), Some(1), Some(2), None]);
    }

    #[test]
    fn a_full_map_keeps_to_its_memory_and_still_updates_its_keys() {
        let mut map = KeyMap::<RandomState>::new(100_000);
        let keys = (0u64..).take_while(|key| map.insert(&key.to_be_bytes(), Offset(0))).count();
        assert!(keys > 2500 && map.arena.len() + map.positions.allocation_size() <= 100_000);
        assert!(map.insert(&0u64.to_be_bytes(), Offset(9)));
    }
}
