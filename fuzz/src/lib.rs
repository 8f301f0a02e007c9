//! What the targets share. Each target is one file in `targets/`, with the code for its seeds.

pub mod store;

use std::path::{Path, PathBuf};
use std::{env, fs};

use lowwater_disk::{Disk, OpenMode};
use lowwater_record::{BatchBuilder, Compression, Header, Timestamp};

/// Lies between the parts of an input. Unlike a length, it survives insertions and deletions.
pub const SEPARATOR: &[u8] = b"--NEXT--";

/// Makes the seeds, and writes them into the directory that `LOWWATER_FUZZ_SEEDS` names, if any.
pub fn write_seeds(seeds: fn() -> Vec<Vec<u8>>) {
    let Some(dir) = env::var_os("LOWWATER_FUZZ_SEEDS").map(PathBuf::from) else { return };
    for (index, seed) in seeds().iter().enumerate() {
        fs::write(dir.join(format!("seed-{index}")), seed).expect("the corpus can be written to");
    }
}

/// The parts of an input, between its separators.
pub fn parts(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(input);
    std::iter::from_fn(move || {
        let bytes = rest?;
        let end = bytes.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        rest = end.map(|end| &bytes[end + SEPARATOR.len()..]);
        Some(&bytes[..end.unwrap_or(bytes.len())])
    })
}

/// Creates a file.
pub fn put(disk: &dyn Disk, path: &Path, bytes: &[u8]) {
    disk.open(path, OpenMode::Create).unwrap().write_all_at(bytes, 0).unwrap();
}

/// A batch with a keyed record, a tombstone and headers, from this producer.
pub fn sample_batch(codec: Compression, producer: i64, is_transactional: bool) -> bytes::BytesMut {
    let mut builder = BatchBuilder::with_capacity(0);
    let headers = [Header { key: b"h", value: Some(b"1") }, Header { key: b"h", value: None }];
    builder.producer(producer, 0, 0, is_transactional);
    builder.push(Timestamp(1000), Some(b"key"), Some(&b"value ".repeat(8)), &headers);
    builder.push(Timestamp(900), Some(b"key"), None, &[]);
    builder.push(Timestamp(1100), None, Some(b""), &[]);
    builder.finish(codec)
}
