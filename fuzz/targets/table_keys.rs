//! The input is a table's `.keys` file without its checksum. One that opens must bear lookups and
//! a merge, and the merge must keep every key.

#![no_main]

use std::path::Path;

use lowwater_disk::{SimDisk, read_file};
use lowwater_record::Offset;
use lowwater_table::{Index, Snapshot};

const PATH: &str = "/table.keys";

libfuzzer_sys::fuzz_target!(init: lowwater_fuzz::write_seeds(seeds), |input: &[u8]| {
    opens(input);
});

fn opens(input: &[u8]) -> bool {
    let (disk, path, low) = (SimDisk::new(), Path::new(PATH), Offset(1));
    lowwater_fuzz::put(&disk, path, &[input, &crc32fast::hash(input).to_be_bytes()].concat());
    let Ok(snapshot) = Snapshot::open(&disk, path) else { return false };
    let mut index = Index::new(snapshot);
    _ = (index.is_behind_by(4), index.has_keys_below(low));
    let changes = [(&b"key-05"[..], Some(Offset(99))), (b"key-20", None)];
    index.extend(changes.into_iter(), index.next_offset() + 2);
    let keys = |index: &Index| {
        Vec::from_iter(index.keys_from(&[], low).map(|(key, offset)| (key.to_vec(), offset)))
    };
    let before = keys(&index);
    before.iter().for_each(|(key, _)| _ = index.get(key, low));
    let merged = Index::new(index.begin_merge().write(&disk, path, low).unwrap());
    // A file out of order is beyond what a checksum can tell, and need only be harmless.
    if before.is_sorted_by(|a, b| a.0 < b.0) {
        assert_eq!(keys(&merged), before);
        assert!(before.iter().all(|(key, offset)| merged.get(key, low) == Some(*offset)));
    }
    true
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |count| {
        let (disk, mut index) = (SimDisk::new(), Index::default());
        let keys = Vec::from_iter((0..count).map(|n| (format!("key-{n:02}"), Some(Offset(n)))));
        index.extend(keys.iter().map(|(key, offset)| (key.as_bytes(), *offset)), Offset(count));
        index.begin_merge().write(&disk, Path::new(PATH), Offset::ZERO).unwrap();
        let mut file = read_file(&disk, Path::new(PATH)).unwrap();
        file.truncate(file.len() - 4);
        assert!(opens(&file), "the seed is a good file");
        file
    };
    [0, 1, 16, 40].map(seed).into()
}
