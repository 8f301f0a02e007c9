//! The input is the body of the store's snapshot, under a valid checksum. The store must start or
//! refuse to.

#![no_main]

use std::path::Path;

use lowwater_fuzz::store::{SNAPSHOT, directory, starts};
use lowwater_journal::snapshot;

libfuzzer_sys::fuzz_target!(init: lowwater_fuzz::write_seeds(seeds), |input: &[u8]| {
    starts_with_body(input);
});

fn starts_with_body(body: &[u8]) -> bool {
    let (disk, path) = (directory(), Path::new(SNAPSHOT));
    let (lsn, _) = snapshot::read(&disk, path).unwrap().unwrap();
    snapshot::write(&disk, path, lsn, body).unwrap();
    starts(&disk)
}

fn seeds() -> Vec<Vec<u8>> {
    let (_, body) = snapshot::read(&directory(), Path::new(SNAPSHOT)).unwrap().unwrap();
    assert!(starts_with_body(&body.bytes), "the seed is a good snapshot");
    vec![body.bytes]
}
