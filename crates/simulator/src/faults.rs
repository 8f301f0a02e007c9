//! What goes wrong with the disk during one life.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::panic::Location;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use lowwater_disk::{Disk, Fault, OperationKind, SimDisk};
use parking_lot::Mutex;

use crate::rolls::{RollFault, RollWatch};

/// A place in the source that syncs.
pub type Site = &'static Location<'static>;

#[derive(Default)]
struct State {
    /// The chance that an operation fails, for syncs and for others.
    failure_rates: [f64; 2],
    /// The operation after which a kill is pretended, and the disk as it was then.
    kill_at: Option<u64>,
    /// Makes the kill wait for an operation of this kind: the rare steps are the delicate ones.
    kill_before: Option<OperationKind>,
    killed: Option<SimDisk>,
    roll: Option<(RollFault, RollWatch)>,
    has_begun: bool,
    failures: u64,
    sites: BTreeSet<Site>,
}

/// The faults of one disk.
#[derive(Clone)]
pub(crate) struct Faults {
    disk: SimDisk,
    state: Arc<Mutex<State>>,
}

impl Faults {
    /// `skipped` is a sync that is taken out, to show that its loss is noticed.
    pub(crate) fn attach(disk: &SimDisk, mut rng: Rng, skipped: Option<Site>) -> Self {
        let faults = Self { disk: disk.clone(), state: Arc::default() };
        let Self { disk, state } = faults.clone();
        faults.disk.set_fault(move |operation| {
            let state = &mut *state.lock();
            if let Some((fault, watch)) = &mut state.roll
                && let Some(header) = watch.step(&disk, operation)
            {
                match fault {
                    // This operation is the header's sync.
                    RollFault::Unsealed => state.kill_at = Some(operation.number + 1),
                    RollFault::TornHeader => {
                        state.killed = Some(header.torn(&mut rng));
                        state.failures += 1;
                        disk.cut_power_at(operation.number);
                    }
                }
                state.roll = None;
            }
            let is_due = state.kill_at.is_some_and(|at| at <= operation.number)
                && state.kill_before.is_none_or(|kind| kind == operation.kind);
            if is_due && state.killed.is_none() {
                state.killed = Some(disk.after_kill());
                disk.cut_power_at(operation.number);
            }
            let is_sync = matches!(operation.kind, OperationKind::Sync | OperationKind::SyncDir);
            state.sites.extend(is_sync.then_some(operation.site));
            if is_sync && skipped == Some(operation.site) {
                return Fault::Skip;
            }
            if rng.f64() >= state.failure_rates[usize::from(!is_sync)] {
                return Fault::None;
            }
            state.failures += 1;
            Fault::Fail(if rng.bool() { ErrorKind::Other } else { ErrorKind::StorageFull })
        });
        faults
    }

    /// Stops the process within about this many operations, wherever it then is.
    pub(crate) fn crash_within(&self, operations: u64, rng: &mut Rng) {
        use OperationKind::{RemoveFile, Rename, Sync, SyncDir};
        let state = &mut *self.state.lock();
        if state.kill_at.is_none() {
            state.kill_at = Some(self.disk.operations() + rng.u64(..operations));
            state.kill_before =
                [Sync, Sync, SyncDir, SyncDir, Rename, RemoveFile].get(rng.usize(..12)).copied();
        }
    }

    /// Stops the process before its next operation, as a client has just had its reply.
    pub(crate) fn crash_now(&self) {
        let state = &mut *self.state.lock();
        (state.kill_at, state.kill_before) = (Some(0), None);
    }

    /// Stops the process in the journal's next roll. Every start makes one.
    pub(crate) fn crash_in_roll(&self, fault: RollFault) {
        self.state.lock().roll = Some((fault, RollWatch::default()));
    }

    /// Makes operations fail, or fills the disk.
    pub(crate) fn begin(&self, rng: &mut Rng) {
        if rng.u8(..4) == 0 { self.fill(rng) } else { self.fail(rng) }
    }

    pub(crate) fn fail(&self, rng: &mut Rng) {
        let state = &mut *self.state.lock();
        state.has_begun = true;
        state.failure_rates = [[0.02, 0.01], [0.0, 0.05], [0.0, 0.2]][rng.usize(..3)];
    }

    pub(crate) fn fill(&self, rng: &mut Rng) {
        self.state.lock().has_begun = true;
        let space = self.disk.space(Path::new("/")).expect("the root is there");
        self.disk.set_capacity(space.total_bytes - space.free_bytes + rng.u64(..VOLUME_BYTES / 8));
    }

    pub(crate) fn end(&self) {
        self.state.lock().failure_rates = [0.0; 2];
        self.disk.set_capacity(VOLUME_BYTES);
    }

    /// Whether anything has been done to the disk that a request may fail of.
    pub(crate) fn excuse_errors(&self) -> bool {
        let state = self.state.lock();
        state.has_begun || state.killed.is_some()
    }

    pub(crate) fn failures(&self) -> u64 {
        self.state.lock().failures
    }

    pub(crate) fn will_crash(&self) -> bool {
        self.state.lock().kill_at.is_some()
    }

    /// Ends the life. Gives the disk as the process left it, how many operations failed, and where
    /// it synced.
    pub(crate) fn detach(self) -> (SimDisk, u64, BTreeSet<Site>) {
        // The plan keeps the disk, which would otherwise never be freed.
        self.disk.set_fault(|_| Fault::None);
        let State { killed, failures, sites, .. } = std::mem::take(&mut *self.state.lock());
        let disk = killed.unwrap_or_else(|| self.disk.after_kill());
        disk.set_capacity(VOLUME_BYTES);
        (disk, failures, sites)
    }
}

pub(crate) const VOLUME_BYTES: u64 = 1 << 20;
