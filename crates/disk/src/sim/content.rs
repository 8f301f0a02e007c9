//! One simulated file: what the page cache contains, and what the drive might.
//!
//! - A sector is written whole or not at all, and any version since the last sync may be the one
//!   on the drive.
//! - The length on the drive lies anywhere among the lengths since the last sync.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Luck;

const SECTOR: usize = 512;

#[derive(Clone, Default)]
pub(super) struct Content {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// The sectors changed since the last sync, each with the unsynced versions that came before
    /// the cached one.
    dirty: BTreeMap<usize, Vec<[u8; SECTOR]>>,
    shortest: usize,
    longest: usize,
}

impl Content {
    pub fn bytes(&self) -> &[u8] {
        &self.cached
    }

    pub fn write(&mut self, bytes: &[u8], position: usize) {
        if bytes.is_empty() {
            return;
        }
        let end = position + bytes.len();
        self.touch(position..end);
        self.resize(end.max(self.cached.len()));
        self.cached[position..end].copy_from_slice(bytes);
    }

    pub fn set_size(&mut self, size: usize) {
        if size < self.cached.len() {
            self.touch(size..self.cached.len());
        }
        self.resize(size);
    }

    pub fn sync(&mut self) {
        let len = self.cached.len();
        resize(&mut self.durable, len);
        for sector in std::mem::take(&mut self.dirty).into_keys() {
            let span = span(sector, len);
            self.durable[span.clone()].copy_from_slice(&self.cached[span]);
        }
        (self.shortest, self.longest) = (len, len);
    }

    /// What Linux does when writeback fails: the pages count as clean, so they can still be read
    /// but no later sync writes them.
    pub fn fail_sync(&mut self) {
        self.dirty.clear();
    }

    /// Flips a byte's lowest bit in every copy. False if there is no such byte.
    pub fn flip_bit(&mut self, position: usize) -> bool {
        let versions = self.dirty.get_mut(&(position / SECTOR)).into_iter().flatten();
        versions
            .map(|version| &mut version[position % SECTOR])
            .chain(self.cached.get_mut(position))
            .chain(self.durable.get_mut(position))
            .for_each(|byte| *byte ^= 1);
        position < self.cached.len()
    }

    pub fn after_power_cut(&self, luck: &mut Luck<'_>) -> Content {
        let len = luck.length(self.durable.len(), self.cached.len(), self.shortest..=self.longest);
        let mut bytes = self.durable.clone();
        resize(&mut bytes, len);
        for (&sector, older) in &self.dirty {
            if let Some(choice) = luck.version(older.len() + 1) {
                let version = older.get(choice).copied().unwrap_or_else(|| self.sector(sector));
                let target = &mut bytes[span(sector, len)];
                target.copy_from_slice(&version[..target.len()]);
            }
        }
        let dirty = BTreeMap::new();
        Content { cached: bytes.clone(), durable: bytes, dirty, shortest: len, longest: len }
    }

    /// Notes that a range is about to change.
    fn touch(&mut self, range: Range<usize>) {
        for sector in range.start / SECTOR..range.end.div_ceil(SECTOR) {
            let unsynced = self.dirty.contains_key(&sector).then(|| self.sector(sector));
            self.dirty.entry(sector).or_default().extend(unsynced);
        }
    }

    fn resize(&mut self, len: usize) {
        resize(&mut self.cached, len);
        self.shortest = self.shortest.min(len);
        self.longest = self.longest.max(len);
    }

    fn sector(&self, sector: usize) -> [u8; SECTOR] {
        let present = &self.cached[span(sector, self.cached.len())];
        let mut bytes = [0; SECTOR];
        bytes[..present.len()].copy_from_slice(present);
        bytes
    }
}

/// The part of a sector that lies inside a file of `len` bytes.
fn span(sector: usize, len: usize) -> Range<usize> {
    (sector * SECTOR).min(len)..((sector + 1) * SECTOR).min(len)
}

/// `Vec::resize` with zeros, but quick in the unoptimised builds that tests use.
fn resize(bytes: &mut Vec<u8>, len: usize) {
    match len.checked_sub(bytes.len()) {
        Some(growth) => bytes.extend_from_slice(&vec![0; growth]),
        None => bytes.truncate(len),
    }
}
