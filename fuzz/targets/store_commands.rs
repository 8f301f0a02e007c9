//! Each part of the input is an entry of a sound journal. The store must replay them and start,
//! or refuse to.

#![no_main]

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use lowwater_fuzz::store::{JOURNAL, NOW, SHARD, SNAPSHOT, TOPIC, directory, history, starts};
use lowwater_fuzz::{SEPARATOR, parts};
use lowwater_journal::{CommitGroup, EntryId, Journal, Options, snapshot};
use lowwater_record::Uptime;
use lowwater_state::{Command, Encoded, ProposalBatch, Sender, Stamp, Tag, WorkId};

libfuzzer_sys::fuzz_target!(init: lowwater_fuzz::write_seeds(seeds), |input: &[u8]| {
    replays(input);
});

fn replays(input: &[u8]) -> bool {
    let disk = directory();
    let (lsn, _) = snapshot::read(&disk, Path::new(SNAPSHOT)).unwrap().unwrap();
    let options = Options { file_bytes: 1 << 12, spare_files: 0, seed: 2 };
    let (mut journal, _) =
        Journal::recover(Arc::new(disk.clone()), Path::new(JOURNAL), options, lsn, drop).unwrap();
    let mut group = CommitGroup::new();
    // Indexes count from 1, and the start itself took the first.
    for (index, payload) in (history().len() as u64 + 2..).zip(parts(input)) {
        group.push(EntryId { shard: SHARD.0, term: 1, index }, Bytes::copy_from_slice(payload));
    }
    journal.append(&mut group).unwrap();
    journal.close().unwrap();
    starts(&disk)
}

fn seeds() -> Vec<Vec<u8>> {
    let endings = [
        Command::Finish { id: WorkId(2), is_decided: true },
        Command::Forget { id: WorkId(2) },
        Command::SetGroupMetadata { group: "g".into(), group_metadata: None },
        Command::DropOffsets { group: "g".into(), partitions: vec![*TOPIC.partitions().start()] },
        Command::DropGroup { group: "g".into(), topic: None },
        Command::DropTopic { topic: TOPIC },
    ];
    let stamp = Stamp::V2 { at: NOW, uptime: Some(Uptime(1)), step_ms: 0 };
    let encode = |(number, command): (u64, Command)| {
        let version_1 = rmp_serde::to_vec(&(Stamp::V1(NOW), &command)).unwrap();
        let tag = Tag { sender: Sender::COORDINATOR, epoch: 2, number };
        [version_1, ProposalBatch::new(tag, &[Encoded::new(&[(stamp, command)])]).bytes().to_vec()]
    };
    let mut seeds =
        Vec::from_iter((1..).zip(history().into_iter().chain(endings)).flat_map(encode));
    seeds.push(seeds.join(SEPARATOR));
    assert!(seeds.iter().all(|seed| replays(seed)), "the seeds are good commands");
    seeds
}
