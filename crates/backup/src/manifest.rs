//! A base as it is stored: its files, each as the pieces that make it up. One frame of JSON.

use std::collections::{HashMap, HashSet};
use std::path::{Component, Path};

use lowwater_state::Timeline;
use serde::{Deserialize, Serialize};

use crate::names::{BaseName, Name, PieceName};
use crate::{Error, Vault};

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub files: Vec<StoredFile>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredFile {
    /// Below the data directory.
    pub path: String,
    /// End to end, from the first byte.
    pub pieces: Vec<PieceName>,
}

impl Manifest {
    pub async fn read(vault: &Vault, timeline: Timeline, base: BaseName) -> Result<Self, Error> {
        let key = base.key(timeline);
        let manifest: Self = serde_json::from_slice(&vault.read(&key).await?)
            .map_err(|error| vault.damaged(&key, error))?;
        manifest.check().map_err(|why| vault.damaged(&key, why))?;
        Ok(manifest)
    }

    pub async fn write(&self, vault: &Vault, key: &str) -> Result<(), Error> {
        let json = serde_json::to_vec(self).expect("it contains only strings and numbers");
        vault.write(key, json.into()).await
    }

    pub fn pieces(&self) -> impl Iterator<Item = &PieceName> {
        self.files.iter().flat_map(|file| &file.pieces)
    }

    /// A checksum does not say who wrote it, and these paths will be written to.
    pub fn check(&self) -> Result<(), String> {
        let mut seen = HashSet::new();
        for StoredFile { path, pieces } in &self.files {
            let mut parts = Path::new(path).components();
            let is_inside = parts.all(|part| matches!(part, Component::Normal(_)));
            if path.is_empty() || !is_inside || !seen.insert(Path::new(path)) {
                return Err(format!("it names {path:?} twice, or outside the data directory"));
            }
            let mut position = 0;
            for piece in pieces {
                if piece.range.start != position || PieceName::parse(&piece.name()).is_none() {
                    return Err(format!("the pieces of {path:?} do not join"));
                }
                position = piece.range.end;
            }
        }
        Ok(())
    }

    /// Fails unless every piece is in the store, at its length.
    pub async fn check_present(&self, vault: &Vault, timeline: Timeline) -> Result<(), Error> {
        let listed = vault.list::<PieceName>(timeline, None).await?;
        let sizes = HashMap::<_, _>::from_iter(listed.into_iter().map(|it| (it.name, it.bytes)));
        self.pieces().try_for_each(|piece| match sizes.get(piece) {
            Some(bytes) if *bytes == piece.object_bytes() => Ok(()),
            Some(_) => Err(vault.damaged(&piece.key(timeline), "its length is wrong")),
            None => Err(Error::Missing { object: vault.describe(&piece.key(timeline)) }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_cannot_reach_outside_the_directory_or_leave_a_hole() {
        let check = |path: &str, range| {
            let pieces = vec![PieceName { file: PieceName::file_of(None), range }];
            Manifest { files: vec![StoredFile { path: path.into(), pieces }] }.check()
        };
        assert_eq!(check("topics/a-0/0.log", 0..1), Ok(()));
        for path in ["", "/a", "../a", "a/../../b", "."] {
            assert!(check(path, 0..1).is_err(), "{path}");
        }
        for range in [1..2, 0..0, 0..u64::MAX] {
            assert!(check("a", range).is_err());
        }
    }
}
