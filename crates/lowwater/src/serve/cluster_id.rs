//! The id by which Kafka clients know a data directory, kept in its file `cluster-id`.

use std::io::ErrorKind;
use std::path::Path;

use lowwater_disk::layout::CLUSTER_ID;
use lowwater_disk::{RealDisk, read_file, replace_file};
use lowwater_inspect::cluster_id::{decode, encode};
use lowwater_partition::TopicId;

use lowwater_command::{Result, failure};

/// The id, if the directory has one.
pub fn read(data_dir: &Path) -> Result<Option<String>> {
    let path = data_dir.join(CLUSTER_ID);
    match read_file(&RealDisk, &path) {
        Ok(bytes) => decode(&bytes).map(|id| Some(id.to_owned())).ok_or_else(|| {
            failure!("{path:?} is damaged; restore it, or remove it to get a new cluster id")
        }),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(failure!("cannot read {path:?}: {error}")),
    }
}

/// Reads the id, or makes one. The caller holds the directory's lock.
pub fn read_or_make(data_dir: &Path) -> Result<String> {
    if let Some(id) = read(data_dir)? {
        return Ok(id);
    }
    // Kafka prints both kinds of id alike.
    let (id, path) = (TopicId(fastrand::u128(..)).to_string(), data_dir.join(CLUSTER_ID));
    replace_file(&RealDisk, &path, encode(&id).as_bytes())
        .map_err(|error| failure!("cannot write {path:?}: {error}"))?;
    Ok(id)
}

#[cfg(test)]
mod tests {
    use super::read_or_make;

    #[test]
    fn a_directory_keeps_its_id_and_damage_is_reported() {
        let [first, second] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let id = read_or_make(first.path()).unwrap();
        assert_eq!(read_or_make(first.path()).unwrap(), id);
        assert_ne!(read_or_make(second.path()).unwrap(), id);
        std::fs::write(first.path().join("cluster-id"), "lowwater-cluster-id 1 a 0\n").unwrap();
        assert!(read_or_make(first.path()).unwrap_err().to_string().contains("damaged"));
    }
}
