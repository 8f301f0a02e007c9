//! The input is whether to put checksums right, the LSN to replay from, and then the journal's
//! files. A refusal must change no file. A recovery must give the same entries the next time.

#![no_main]

use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::{Disk, SimDisk, read_file};
use lowwater_fuzz::{SEPARATOR, parts, put};
use lowwater_journal::{CommitGroup, Entry, EntryId, Journal, Lsn, Options};

const OPTIONS: Options = Options { file_bytes: 512, spare_files: 1, seed: 1 };
const HEADER_BYTES: usize = 40;
const FRAME_BYTES: usize = 48;

libfuzzer_sys::fuzz_target!(init: lowwater_fuzz::write_seeds(seeds), |input: &[u8]| {
    recovers(input);
});

fn dir() -> &'static Path {
    Path::new("/journal")
}

fn new_disk() -> Arc<SimDisk> {
    let disk = SimDisk::new();
    disk.create_dir(dir()).unwrap();
    Arc::new(disk)
}

fn files(disk: &SimDisk) -> Vec<Vec<u8>> {
    let paths = disk.list(dir()).unwrap().into_iter().map(|entry| dir().join(entry.name));
    paths.map(|path: PathBuf| read_file(disk, &path).unwrap()).collect()
}

fn recover(disk: &Arc<SimDisk>, from: Lsn) -> Option<(Journal, Vec<Entry>)> {
    let mut entries = Vec::new();
    // As on a real start, new files do not get the salts of old ones.
    let options = Options { seed: OPTIONS.seed + 1, ..OPTIONS };
    let recovered = Journal::recover(disk.clone(), dir(), options, from, |it| entries.push(it));
    Some((recovered.ok()?.0, entries))
}

fn append(journal: &mut Journal, id: EntryId) -> Entry {
    let entry = Entry { lsn: journal.next_lsn(), id, payload: "payload".into() };
    let mut group = CommitGroup::new();
    group.push(id, entry.payload.clone());
    journal.append(&mut group).unwrap();
    entry
}

/// Puts right the checksum of the header, and of each frame that has the file's tag.
fn mend_checksums(file: &mut [u8]) {
    let Some(header) = file.get(..HEADER_BYTES).map(<[u8]>::to_vec) else { return };
    file[36..40].copy_from_slice(&crc32fast::hash(&header[..36]).to_le_bytes());
    let (generation_and_salt, tag, mut at) = (&header[12..28], &header[20..24], HEADER_BYTES);
    while let Some((frame, rest)) = file[at..].split_first_chunk_mut::<FRAME_BYTES>()
        && frame.starts_with(tag)
    {
        let claimed = u64::from_le_bytes(frame[32..40].try_into().unwrap());
        let body = &rest[..claimed.min(rest.len() as u64) as usize];
        frame[40..44].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        let covered = [generation_and_salt, &(at as u64).to_le_bytes(), &frame[..44]].concat();
        frame[44..].copy_from_slice(&crc32fast::hash(&covered).to_le_bytes());
        at += FRAME_BYTES + body.len();
    }
}

fn recovers(input: &[u8]) -> bool {
    let [mends, from, rest @ ..] = input else { return false };
    let (disk, from) = (new_disk(), Lsn((*from).into()));
    for (number, file) in parts(rest).enumerate() {
        let mut file = file.to_vec();
        if *mends != 0 {
            mend_checksums(&mut file);
        }
        put(&*disk, &dir().join(format!("slot-{number:04}.wal")), &file);
    }
    let before = files(&disk);
    _ = Journal::has_entries(&*disk, dir());
    let Some((mut journal, mut entries)) = recover(&disk, from) else {
        assert!(files(&disk) == before, "a damaged journal is left as it was");
        return false;
    };
    let view = journal.view().unwrap();
    if view.reaches(from) {
        view.read(&*disk, view.seek(&*disk, from).unwrap(), u64::MAX).unwrap();
    }
    let shard = (0..).find(|shard| entries.iter().all(|entry| entry.id.shard != *shard)).unwrap();
    entries.push(append(&mut journal, EntryId { shard, term: 1, index: 1 }));
    journal.close().unwrap();
    assert_eq!(recover(&disk, from).expect("what recovery leaves can be recovered").1, entries);
    true
}

fn seeds() -> Vec<Vec<u8>> {
    let disk = new_disk();
    let mut journal = Journal::create(disk.clone(), dir(), OPTIONS).unwrap();
    let mut states = Vec::new();
    // The second 3 supersedes two entries.
    for index in [1, 2, 3, 4, 3, 4, 5, 6] {
        append(&mut journal, EntryId { shard: 0, term: 1, index });
        states.push(files(&disk));
        if index % 3 == 0 {
            journal.mark_idle().unwrap();
        }
    }
    journal.close().unwrap();
    states.push(files(&disk));
    let seed = |files: &Vec<Vec<u8>>, mends| [vec![mends, 1], files.join(SEPARATOR)].concat();
    let seeds = Vec::from_iter(states.iter().flat_map(|files| [seed(files, 0), seed(files, 1)]));
    assert!(seeds.iter().all(|seed| recovers(seed)), "the seeds are good journals");
    seeds
}
