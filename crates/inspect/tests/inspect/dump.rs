//! Each kind of file can be printed, up to its damage.

use std::path::{Path, PathBuf};

use lowwater_disk::{Disk, RealDisk, SimDisk};
use lowwater_inspect::{Error, dump};
use serde_json::{Value, json};

use crate::files::*;
use crate::formats::version_1;

fn rows_at(disk: &dyn Disk, path: &Path, with_records: bool) -> (Vec<Value>, Option<String>) {
    let mut rows = Vec::new();
    let dumped = dump::<Error>(disk, path, with_records, &mut |row| {
        rows.push(Value::from_iter(row.fields));
        Ok(())
    });
    (rows, dumped.err().map(|error| error.to_string()))
}

pub fn rows(disk: &SimDisk, name: &str, with_records: bool) -> (Vec<Value>, Option<String>) {
    rows_at(disk, &path(name), with_records)
}

#[test]
fn every_file_is_dumped_and_commands_come_without_their_records() {
    let (disk, mut all) = (version_1(), Vec::new());
    for (path, _) in tree(&disk).iter().filter(|(_, bytes)| bytes.is_some()) {
        let (rows, error) = rows_at(&disk, path, false);
        assert_eq!(error, None);
        all.extend(rows);
    }
    assert!(all.contains(&json!({"offset": 1999, "key": "1999"})));
    assert!(all.iter().any(|row| row["content"] == "abort"));
    assert!(all.iter().any(|row| row["settings"]["table"] == "true"));
    let appended = json!([{"bytes": 69}]);
    assert!(all.iter().any(|row| row["command"]["Do"]["appends"][0]["batches"] == appended));
}

#[test]
fn what_precedes_damage_is_printed_and_then_the_damage_is_named() {
    let (disk, log) = (version_1(), "topics/plain-0/00000000000000000000.log");
    disk.flip_bit(path(log), 69 * 3 - 2);
    let (rows, error) = rows(&disk, log, true);
    assert_eq!(Vec::from_iter(rows.iter().map(|row| &row["value"])), ["a", "b"]);
    assert!(error.unwrap().contains("damaged at byte 138: from offset 2"));
}

#[test]
#[ignore = "needs LOWWATER_TEST_DATA"]
fn kafkas_own_segments_and_indexes_are_dumped() {
    let root = PathBuf::from(std::env::var_os("LOWWATER_TEST_DATA").unwrap());
    let (root, mut count) = (root.join("kafka-data/kafka-logs"), 0);
    for dir in RealDisk.list(&root).unwrap().iter().filter(|it| it.is_dir) {
        let files = RealDisk.list(&root.join(&dir.name)).unwrap();
        let kinds = [".log", ".index", ".timeindex"];
        for file in files.iter().filter(|it| kinds.iter().any(|kind| it.name.ends_with(kind))) {
            let (rows, error) = rows_at(&RealDisk, &root.join(&dir.name).join(&file.name), true);
            assert_eq!(error, None);
            count += rows.len();
        }
    }
    assert!(count > 0);
}
