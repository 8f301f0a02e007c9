use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;

use lowwater_disk::{Disk, OpenMode, SimDisk};
use lowwater_record::Offset;

use crate::{Index, Snapshot};

#[test]
fn an_index_agrees_with_a_plain_map_through_merges_failed_merges_and_restarts() {
    let (disk, path, mut rng) = (SimDisk::new(), Path::new("/keys"), fastrand::Rng::with_seed(1));
    let (mut index, mut plain, mut low) = (Index::default(), BTreeMap::new(), Offset(0));
    let mut merge = None;
    for offset in (0..5000).map(Offset) {
        let mut key = || {
            // Some share more than the prefix that changes are first compared by.
            let stem = vec![0; rng.usize(..2) * 15];
            [stem, Vec::from_iter((0..rng.usize(..4)).map(|_| rng.u8(..7)))].concat()
        };
        let (key, probe) = (key(), key());
        let value = (rng.u8(..4) > 0).then_some(offset);
        index.extend([(&key[..], value)].into_iter(), offset + 1);
        plain.insert(key, value);
        match rng.u8(..100) {
            0 => merge = Some(index.begin_merge()),
            1 => low = low.max(Offset(offset.0.saturating_sub(800))),
            2 => merge
                .take()
                .into_iter()
                .for_each(|it| index.finish_merge(it.write(&disk, path, low).unwrap())),
            3 => {
                index.begin_merge().write(&disk, path, low).unwrap();
                (index, merge) = (
                    Index::new(Snapshot::open(&disk.after_power_cut(&mut rng), path).unwrap()),
                    None,
                );
                assert_eq!(index.next_offset(), offset + 1);
            }
            _ => {}
        }
        let is_live = |offset: &Offset| *offset >= low;
        assert_eq!(index.get(&probe, low), plain.get(&probe).copied().flatten().filter(is_live));
        let expected = plain
            .range(probe.clone()..)
            .filter_map(|(key, at)| Some((&key[..], at.filter(is_live)?)));
        assert!(index.keys_from(&probe, low).take(20).eq(expected.take(20)), "at {offset}");
    }
}

#[test]
fn any_damage_to_a_snapshot_is_noticed() {
    let (disk, path, mut index) = (SimDisk::new(), Path::new("/keys"), Index::default());
    index.extend([(&b"key"[..], Some(Offset(0)))].into_iter(), Offset(1));
    index.begin_merge().write(&disk, path, Offset(0)).unwrap();
    let file = disk.open(path, OpenMode::Write).unwrap();
    let fault = || Snapshot::open(&disk, path).err().map(|error| error.kind());
    for position in 0..file.size().unwrap() {
        disk.flip_bit(path, position);
        assert_eq!(fault(), Some(ErrorKind::InvalidData));
        disk.flip_bit(path, position);
    }
    for size in (0..file.size().unwrap()).rev() {
        file.set_size(size).unwrap();
        assert_eq!(fault(), Some(ErrorKind::InvalidData));
    }
}
