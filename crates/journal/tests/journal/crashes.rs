//! A seeded workload, struck at each of its disk operations and checked against a plain list.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;

use fastrand::Rng;
use lowwater_disk::{Fault, OperationKind, SimDisk};
use lowwater_journal::{Entry, EntryId, Journal, JournalError, Location, Lsn, OpenError, Options};

use crate::support::*;

#[derive(Clone, Default)]
struct Model {
    is_created: bool,
    /// Every entry whose append succeeded, by LSN.
    entries: Vec<Entry>,
    /// The LSNs at which groups end.
    boundaries: Vec<usize>,
    /// Groups that failed since the last success. One may stand at the very end.
    in_doubt: Vec<Vec<Entry>>,
    durable: usize,
    /// Of the entries that were appended since the last start.
    locations: BTreeMap<usize, Location>,
    checkpoint: usize,
}

/// The entries that no later one supersedes.
fn standing(entries: &[Entry]) -> Vec<Entry> {
    let mut kept: Vec<Entry> = Vec::new();
    for new in entries {
        kept.retain(|old| old.id.shard != new.id.shard || old.id.index < new.id.index);
        kept.push(new.clone());
    }
    kept
}

impl Model {
    /// Starts as a broker would, and checks that at least `promised` entries are there.
    fn open(&mut self, disk: &SimDisk, promised: usize, seed: u64) -> Result<Journal, OpenError> {
        let options = Options { seed, ..OPTIONS };
        if !self.is_created {
            let journal = Journal::create(Arc::new(disk.clone()), root(), options)?;
            self.is_created = true;
            return Ok(journal);
        }
        let (journal, _, replayed) = recover_with(disk, options, self.checkpoint as u64)?;
        let end = journal.next_lsn().0 as usize;
        assert!(end >= promised, "lost entries {end}..{promised}");
        if end > self.entries.len() {
            let survivor = self.in_doubt.iter().find(|group| group.last() == replayed.last());
            self.entries.extend(survivor.expect("entries came from nowhere").clone());
            self.boundaries.push(self.entries.len());
        }
        assert!(end == 0 || self.boundaries.contains(&end), "a group was split at {end}");
        self.entries.truncate(end);
        self.boundaries.retain(|&boundary| boundary <= end);
        self.in_doubt.clear();
        self.durable = end;
        self.locations.clear();
        assert!(replayed == standing(&self.entries[self.checkpoint..]), "wrong entries replayed");
        Ok(journal)
    }

    fn append(&mut self, journal: &mut Journal, rng: &mut Rng) -> Result<(), JournalError> {
        let mut entries = Vec::new();
        for lsn in (self.entries.len() as u64..).take(rng.usize(1..4)) {
            let index = lsn.saturating_sub(if rng.u8(..8) == 0 { rng.u64(..9) } else { 0 });
            let id = EntryId { shard: rng.u16(..2), term: rng.u64(..), index };
            let len = if rng.u8(..25) == 0 { 4500 } else { rng.usize(..700) };
            let payload = vec![rng.u8(..3); len].into();
            entries.push(Entry { lsn: Lsn(lsn), id, payload });
        }
        let group = Vec::from_iter(entries.iter().map(|entry| (entry.id, entry.payload.clone())));
        let appended = append_located(journal, &group);
        let locations = appended.inspect_err(|_| self.in_doubt.push(entries.clone()))?;
        self.locations.extend((self.entries.len()..).zip(locations));
        self.in_doubt.clear();
        self.entries.extend(entries);
        self.boundaries.push(self.entries.len());
        Ok(())
    }

    fn step(
        &mut self,
        disk: &SimDisk,
        journal: &mut Journal,
        rng: &mut Rng,
    ) -> Result<(), JournalError> {
        match rng.u8(..20) {
            0..10 => self.append(journal, rng),
            10..13 => journal.sync(),
            13 => journal.mark_idle(),
            14 => journal.start_fresh_file(),
            15 => journal.erase_released(),
            16..19 => {
                self.checkpoint = rng.usize(self.checkpoint..=self.durable).max(self.durable / 2);
                journal.release(Lsn(self.checkpoint as u64))
            }
            _ => {
                for (lsn, at) in self.locations.range(self.checkpoint..).take(rng.usize(..20)) {
                    let payload = &self.entries[*lsn].payload;
                    match read_back(disk, at, payload) {
                        Err(JournalError::Damaged { .. }) => panic!("wrong entry read"),
                        read => assert!(read? == payload, "wrong entry read"),
                    }
                }
                Ok(())
            }
        }
    }

    /// Works through two lives of the journal, or until a fault stops it.
    fn run(disk: &SimDisk, seed: u64) -> Model {
        let (mut model, mut rng) = (Model::default(), Rng::with_seed(seed));
        for _ in 0..2 {
            let promised = model.entries.len();
            let Ok(mut journal) = model.open(disk, promised, rng.u64(..)) else { break };
            for _ in 0..30 {
                let result = model.step(disk, &mut journal, &mut rng);
                model.durable = journal.durable_lsn().0 as usize;
                if result.is_err_and(|error| error.is_fatal()) || disk.has_lost_power() {
                    return model;
                }
            }
            if rng.bool() && journal.close().is_ok() {
                model.durable = model.entries.len();
            }
        }
        model
    }

    /// Recovers and writes, then shows that all of it outlives another power cut.
    fn check(mut self, disk: &SimDisk, promised: usize, rng: &mut Rng) {
        let mut journal = self.open(disk, promised, rng.u64(..)).unwrap();
        if rng.bool() {
            self.append(&mut journal, rng).unwrap();
            journal.mark_idle().unwrap();
        }
        self.open(&disk.after_power_cut(rng), self.entries.len(), rng.u64(..)).unwrap();
    }

    fn check_every_ending(&self, disk: &SimDisk, rng: &mut Rng) {
        self.clone().check(&disk.after_kill(), self.entries.len(), rng);
        for _ in 0..3 {
            self.clone().check(&disk.after_power_cut(rng), self.durable, rng);
        }
    }
}

/// Calls `strike` with a fresh disk for each seed and each operation of its workload.
fn at_every_operation(seeds: u64, strike: impl Fn(&SimDisk, u64, u64, &mut Rng)) {
    let seeds = std::env::var("LOWWATER_TEST_SEEDS").map_or(seeds, |n| n.parse().unwrap());
    for seed in 0..seeds {
        let undisturbed = SimDisk::new();
        Model::run(&undisturbed, seed);
        for number in 0..=undisturbed.operations() {
            // The test harness shows this only after a failure.
            println!("seed {seed}, operation {number}");
            strike(&SimDisk::new(), seed, number, &mut Rng::with_seed(seed << 32 | number));
        }
    }
}

#[test]
fn acknowledged_entries_survive_a_crash_at_any_operation() {
    at_every_operation(6, |disk, seed, number, rng| {
        disk.cut_power_at(number);
        Model::run(disk, seed).check_every_ending(disk, rng);
    });
}

#[test]
fn acknowledged_entries_survive_failures_from_any_operation_on() {
    at_every_operation(6, |disk, seed, number, rng| {
        let failing = number..number + rng.u64(1..4);
        let kind = if rng.bool() { ErrorKind::StorageFull } else { ErrorKind::Other };
        disk.set_fault(move |operation| match failing.contains(&operation.number) {
            true => Fault::Fail(kind),
            false => Fault::None,
        });
        disk.cut_power_at(number + rng.u64(1..30));
        Model::run(disk, seed).check_every_ending(disk, rng);
    });
}

#[test]
fn a_crash_during_recovery_is_mended_by_the_next() {
    at_every_operation(1, |disk, seed, number, rng| {
        disk.cut_power_at(number);
        let model = Model::run(disk, seed);
        let crashed = if rng.bool() { disk.after_kill() } else { disk.after_power_cut(rng) };
        for cut in 0.. {
            let (disk, mut model) = (crashed.after_kill(), model.clone());
            disk.cut_power_at(cut);
            let finished = model.open(&disk, model.durable, rng.u64(..)).is_ok();
            let disk = if rng.bool() { disk.after_kill() } else { disk.after_power_cut(rng) };
            model.clone().check(&disk, model.durable, rng);
            if finished {
                break;
            }
        }
    });
}

#[test]
fn the_checks_notice_a_missing_sync() {
    for kind in [OperationKind::Sync, OperationKind::SyncDir] {
        let disk = SimDisk::new();
        disk.set_fault(move |op| if op.kind == kind { Fault::Skip } else { Fault::None });
        let model = Model::run(&disk, 0);
        let check = || (0..9).for_each(|n| model.check_every_ending(&disk, &mut Rng::with_seed(n)));
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(check)).is_err(), "{kind:?}");
    }
}
