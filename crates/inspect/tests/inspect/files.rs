//! Looking at, and spoiling, the files on a simulated disk.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::{SimDisk, read_file, replace_file};
use lowwater_inspect::{Error, Repair, Report};
use lowwater_store::{Environment, Threads};

pub use crate::fixture::*;
use crate::sim::{DATA, START};

pub fn environment(disk: &SimDisk) -> Environment {
    let (disk, clock) = (Arc::new(disk.clone()), Arc::new(START));
    Environment { disk, clock, seed: 7, threads: Threads::Inline }
}

pub fn path(name: &str) -> PathBuf {
    Path::new(DATA).join(name)
}

pub fn edit(disk: &SimDisk, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = read_file(disk, &path(name)).unwrap();
    change(&mut bytes);
    replace_file(disk, &path(name), &bytes).unwrap();
}

/// Also checks that nothing is written.
pub fn verify(disk: &SimDisk) -> Result<Report, Error> {
    let before = disk.operations();
    let report = lowwater_inspect::verify(&environment(disk), Path::new(DATA), &mut |_, _| {});
    assert_eq!(disk.operations(), before);
    report
}

pub fn faults(disk: &SimDisk) -> String {
    Vec::from_iter(verify(disk).unwrap().faults.iter().map(|it| it.to_string())).join("\n")
}

pub fn repair(disk: &SimDisk) -> Result<Option<PathBuf>, Error> {
    let before = disk.operations();
    let repair = Repair::plan(&environment(disk), Path::new(DATA), &mut |_, _| {})?;
    assert_eq!(disk.operations(), before, "planning changes nothing");
    repair.carry_out()
}
