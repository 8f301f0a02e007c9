use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::{Disk, OpenMode, SimDisk, read_file};
use lowwater_record::{BatchBuilder, BatchHeader, Compression, Offset, Timestamp, batches, place};

use crate::*;

const ONE_BATCH: ReadLimit = ReadLimit { max_bytes: 1, max_offsets: 1, ..ReadLimit::NONE };

/// A segment of random batches, with gaps and unordered times, beside a list of its records.
struct Fixture {
    disk: SimDisk,
    segment: Segment,
    records: Vec<TimedOffset>,
}

fn open_files(disk: &SimDisk) -> Arc<OpenFiles> {
    OpenFiles::new(Arc::new(disk.clone()), NonZeroUsize::new(2).unwrap())
}

fn root() -> Arc<Path> {
    Path::new("/").into()
}

fn path_of(kind: FileKind) -> PathBuf {
    root().join(FileName { base_offset: Offset(100), kind, staged: None }.to_string())
}

impl Fixture {
    fn new(seed: u64, batch_count: usize) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let disk = SimDisk::default();
        let segment = Segment::create(&open_files(&disk), &root(), Offset(100), 0, 300);
        let mut records = Vec::new();
        for number in 0..batch_count {
            let gap = if rng.u8(..8) == 0 { rng.u64(1..5) } else { 0 };
            let base = segment.info().next_offset() + gap;
            let mut builder = BatchBuilder::with_capacity(0);
            for delta in 0..rng.u64(1..4) {
                let timestamp = Timestamp(number as i64 * 5 + rng.i64(0..100));
                builder.push(timestamp, None, Some(&vec![7; rng.usize(..40)]), &[]);
                records.push(TimedOffset { offset: base + delta, timestamp });
            }
            let mut batch = builder.finish(Compression::None);
            place(&mut batch, base, 0);
            segment.append(&BatchHeader::parse(&batch).unwrap(), batch.freeze(), Timestamp(1));
            if rng.u8(..10) == 0 {
                segment.write_out().unwrap();
            }
        }
        Self { disk, segment, records }
    }

    fn reload(&mut self) {
        self.segment = Segment::load(&open_files(&self.disk), &root(), self.segment.info());
    }

    fn sealed(self) -> Self {
        self.segment.seal();
        self.segment.write_out().unwrap();
        self
    }

    fn offsets_from(&self, from: Offset, limit: ReadLimit) -> Result<Vec<Offset>, SegmentError> {
        let Some(run) = self.segment.read(from, limit)? else { return Ok(Vec::new()) };
        let decoded = batches(&run.bytes).map(|batch| batch.unwrap().decode(1 << 20).unwrap());
        let offsets = decoded.flat_map(|all| all.iter().map(|one| one.offset).collect::<Vec<_>>());
        Ok(offsets.filter(|offset| *offset >= from).collect())
    }

    #[track_caller]
    fn check_every_lookup(&self) {
        for from in (100..=self.segment.info().next_offset().0).map(Offset) {
            let expected = self.records.iter().map(|record| record.offset).find(|at| *at >= from);
            assert_eq!(self.offsets_from(from, ONE_BATCH).unwrap().first().copied(), expected);
        }
        for time in (0..self.segment.info().max_timestamp().0 + 2).map(Timestamp) {
            for from in [Offset(0), Offset(170)] {
                let mut records = self.records.iter().copied();
                let expected =
                    records.find(|record| record.timestamp >= time && record.offset >= from);
                assert_eq!(
                    self.segment.find_time(time, from, usize::MAX).unwrap(),
                    expected,
                    "{time} from {from}"
                );
            }
        }
    }
}

#[test]
fn lookups_agree_with_a_plain_list_in_memory_on_disk_and_mapped() {
    for seed in 0..5 {
        let fixture = Fixture::new(seed, 80);
        fixture.check_every_lookup();
        let mut fixture = fixture.sealed();
        fixture.check_every_lookup();
        fixture.reload();
        fixture.check_every_lookup();
    }
}

#[test]
fn a_read_stops_at_each_of_its_limits() {
    let fixture = Fixture::new(1, 2000);
    let count = |limit| fixture.offsets_from(Offset(100), limit).unwrap().len();
    assert_eq!(count(ReadLimit::NONE), fixture.records.len());
    assert!((1..=3).contains(&count(ReadLimit { max_bytes: 1, ..ReadLimit::NONE })));
    assert!((300..=503).contains(&count(ReadLimit { max_offsets: 500, ..ReadLimit::NONE })));
    assert_eq!(count(ReadLimit { until: Offset(100), ..ReadLimit::NONE }), 0);
}

#[test]
fn a_missing_short_zeroed_or_scrambled_index_gives_the_same_answers() {
    let harms: [fn(&SimDisk, &Path); 4] = [
        |disk, path| disk.remove_file(path).unwrap(),
        |disk, path| disk.open(path, OpenMode::Write).unwrap().set_size(13).unwrap(),
        |disk, path| disk.open(path, OpenMode::Write).unwrap().write_all_at(&[0; 48], 0).unwrap(),
        |disk, path| {
            disk.open(path, OpenMode::Write).unwrap().write_all_at(b"scramble", 20).unwrap()
        },
    ];
    for harm in harms {
        for path in [FileKind::OffsetIndex, FileKind::TimeIndex].map(path_of) {
            let mut fixture = Fixture::new(2, 80).sealed();
            let before = read_file(&fixture.disk, &path).unwrap();
            harm(&fixture.disk, &path);
            fixture.reload();
            fixture.check_every_lookup();
            assert_eq!(read_file(&fixture.disk, &path).unwrap(), before);
        }
    }
}

#[test]
fn a_flipped_bit_is_reported_and_never_skipped_or_renumbered() {
    let mut fixture = Fixture::new(3, 12).sealed();
    let path = path_of(FileKind::Log);
    let log = read_file(&fixture.disk, &path).unwrap();
    let expected: Vec<Offset> = fixture.records.iter().map(|record| record.offset).collect();
    let mut unnoticed = 0;
    for (position, byte) in (0..).zip(log) {
        let file = fixture.disk.open(&path, OpenMode::Write).unwrap();
        file.write_all_at(&[byte ^ 1], position).unwrap();
        fixture.reload();
        for (skipped, from) in expected.iter().enumerate() {
            match fixture.offsets_from(*from, ReadLimit::NONE) {
                Ok(offsets) => {
                    assert!(!offsets.is_empty() && expected[skipped..].starts_with(&offsets));
                    unnoticed += usize::from(skipped == 0 && offsets == expected);
                }
                Err(error) => assert!(matches!(error, SegmentError::Damaged { .. }), "{error}"),
            }
        }
        file.write_all_at(&[byte], position).unwrap();
    }
    assert_eq!(unnoticed, 12 * 4, "only the leader epoch of each batch goes unchecked");
}

#[test]
fn a_retired_segment_never_opens_the_file_that_took_its_name() {
    let fixture = Fixture::new(4, 10).sealed();
    fixture.segment.retire().unwrap();
    fixture.disk.open(&path_of(FileKind::Log), OpenMode::Create).unwrap();
    assert!(matches!(fixture.segment.read(Offset(100), ONE_BATCH), Err(SegmentError::Retired)));
}

#[test]
fn only_our_own_file_names_parse() {
    let staged = FileName { base_offset: Offset(7), kind: FileKind::TimeIndex, staged: Some(3) };
    assert_eq!(FileName::parse("00000000000000000007.timeindex.3.staged"), Some(staged));
    for name in ["7.log", "00000000000000000007.log.bak", "00000000000000000007.txnindex", "notes"]
    {
        assert_eq!(FileName::parse(name), None, "{name}");
    }
}

#[test]
#[ignore = "needs LOWWATER_TEST_DATA"]
fn our_indexes_equal_those_that_kafka_wrote() {
    let data = PathBuf::from(std::env::var_os("LOWWATER_TEST_DATA").unwrap());
    let kafka = data.join("public-files/pinterest-dense-index");
    let names = std::fs::read_dir(&kafka).unwrap().map(|entry| entry.unwrap().file_name());
    let log = names
        .filter_map(|name| FileName::parse(name.to_str()?))
        .find(|name| name.kind == FileKind::Log);
    let log = log.unwrap();
    let disk = SimDisk::default();
    let segment = Segment::create(&open_files(&disk), &root(), log.base_offset, 0, 4096);
    for batch in batches(&std::fs::read(kafka.join(log.to_string())).unwrap()) {
        let batch = batch.unwrap();
        segment.append(batch.header(), batch.bytes().to_vec().into(), Timestamp(1));
    }
    segment.write_out().unwrap();
    for kind in FileKind::ALL {
        let name = FileName { kind, ..log }.to_string();
        let theirs = std::fs::read(kafka.join(&name)).unwrap();
        assert!(read_file(&disk, &root().join(&name)).unwrap() == theirs, "{name} differs");
    }
}

/// A sealed segment of one-record batches, each given as an offset and a timestamp.
fn fixture_of(batches: impl IntoIterator<Item = (u64, i64)>) -> Fixture {
    let mut fixture = Fixture::new(0, 0);
    for (offset, timestamp) in batches {
        let record = TimedOffset { offset: Offset(offset), timestamp: Timestamp(timestamp) };
        let mut builder = BatchBuilder::with_capacity(0);
        builder.push(record.timestamp, None, None, &[]);
        let mut batch = builder.finish(Compression::None);
        place(&mut batch, record.offset, 0);
        fixture.segment.append(&BatchHeader::parse(&batch).unwrap(), batch.freeze(), Timestamp(1));
        fixture.records.push(record);
    }
    fixture.sealed()
}

#[test]
fn damage_that_closes_a_gap_does_not_renumber_a_batch() {
    let mut fixture = fixture_of([(100, 0), (101, 0), (103, 0)]);
    let position = fixture.segment.info().bytes() / 3 * 2;
    let log = fixture.disk.open(&path_of(FileKind::Log), OpenMode::Write).unwrap();
    log.write_all_at(&102_u64.to_be_bytes(), position).unwrap();
    fixture.reload();
    assert_eq!(fixture.offsets_from(Offset(100), ReadLimit::NONE).unwrap(), [100, 101].map(Offset));
    let error = fixture.offsets_from(Offset(102), ONE_BATCH).unwrap_err();
    assert!(matches!(error, SegmentError::Damaged { position: at, .. } if at == position));
}

#[test]
fn times_before_1970_are_found() {
    let fixture = fixture_of((100..150).map(|offset| (offset, offset as i64 - 140)));
    for record in &fixture.records {
        assert_eq!(
            fixture.segment.find_time(record.timestamp, Offset(0), usize::MAX).unwrap(),
            Some(*record)
        );
    }
}

#[test]
fn a_log_that_was_cut_short_serves_what_is_left_and_reports_the_rest() {
    let mut fixture = fixture_of([(100, 0), (101, 0)]);
    let log = fixture.disk.open(&path_of(FileKind::Log), OpenMode::Write).unwrap();
    for lost_bytes in [1, 30] {
        log.set_size(fixture.segment.info().bytes() - lost_bytes).unwrap();
        fixture.reload();
        assert_eq!(fixture.offsets_from(Offset(100), ReadLimit::NONE).unwrap(), [Offset(100)]);
        let error = fixture.offsets_from(Offset(101), ReadLimit::NONE).unwrap_err();
        assert!(matches!(error, SegmentError::Damaged { offset: Offset(101), .. }), "{error}");
    }
}
