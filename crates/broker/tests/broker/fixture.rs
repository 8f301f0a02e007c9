//! A data directory as a value, and the files in which those of released formats are kept.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bytes::Bytes;
use lowwater_disk::{Disk, SimDisk, create_dir_durably, read_file, replace_file};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::sim::DATA;

/// Every name, with its bytes unless it is a directory.
pub type Tree = BTreeMap<PathBuf, Option<Bytes>>;

pub fn tree(disk: &SimDisk) -> Tree {
    let (mut tree, mut dirs) = (Tree::new(), vec![PathBuf::from(DATA)]);
    while let Some(dir) = dirs.pop() {
        for entry in disk.list(&dir).unwrap() {
            let path = dir.join(entry.name);
            dirs.extend(entry.is_dir.then(|| path.clone()));
            let bytes = (!entry.is_dir).then(|| read_file(disk, &path).unwrap().into());
            tree.insert(path, bytes);
        }
    }
    tree
}

pub fn plant(tree: &Tree) -> SimDisk {
    let disk = SimDisk::new();
    for (path, bytes) in tree {
        match bytes {
            Some(bytes) => replace_file(&disk, path, bytes).unwrap(),
            None => create_dir_durably(&disk, path).unwrap(),
        }
    }
    disk
}

/// One of the calling crate's fixtures.
pub fn read_fixture<T: DeserializeOwned>(name: &str) -> T {
    let path = format!("{}/tests/fixtures/{name}.msgpack.zst", env!("CARGO_MANIFEST_DIR"));
    rmp_serde::from_slice(&zstd::decode_all(std::fs::File::open(path).unwrap()).unwrap()).unwrap()
}

pub fn write_fixture_if_asked(content: &impl Serialize) {
    if let Some(path) = std::env::var_os("LOWWATER_WRITE_FIXTURE") {
        let packed = rmp_serde::to_vec(content).unwrap();
        std::fs::write(path, zstd::encode_all(&packed[..], 19).unwrap()).unwrap();
    }
}
