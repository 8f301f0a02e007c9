//! Bases, pins on the journal, and what a restore makes of them.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::FutureExt;
use lowwater_broker::*;
use lowwater_disk::{Disk, Fault, OpenMode, OperationKind, SimDisk, create_dir_durably};
use lowwater_record::Marker;
use lowwater_store::{
    BackupError, Base, BaseManifest, Environment, JournalPiece, JournalPin, Restore, RestoreError,
    Restored, Threads, Until,
};
use tokio::time::sleep;

use crate::sim::*;

/// Small enough that journal files are reused all the time.
const SMALL: Pairs = &[("checkpoint.bytes", "6KiB"), ("segment.bytes", "1KiB")];
const CAP: u64 = 1 << 20;

/// A base's files and the journal after it, as an archive keeps them.
#[derive(Clone)]
pub struct Archive {
    manifest: BaseManifest,
    files: Vec<Bytes>,
    pieces: Vec<JournalPiece>,
}

impl Archive {
    pub async fn of(base: &Base) -> Self {
        let (manifest, mut files) = (base.manifest().clone(), Vec::new());
        for file in &manifest.files {
            files.push(base.read(&file.path, 0..file.bytes).await.unwrap());
        }
        Self { manifest, files, pieces: Vec::new() }
    }

    async fn begin(node: &Node) -> (Self, JournalPin) {
        let archive = Self::of(&node.backups().pin_base().await.unwrap()).await;
        let pin = node.backups().pin_journal(archive.end(), CAP).await.unwrap();
        (archive, pin)
    }

    fn end(&self) -> u64 {
        self.pieces.last().map_or(self.manifest.lsn, |piece| piece.lsns.end)
    }

    async fn ship(&mut self, pin: &JournalPin) {
        while let Some(piece) = pin.read(2000).await.unwrap() {
            assert_eq!(piece.lsns.start, self.end());
            pin.advance(piece.lsns.end);
            self.pieces.push(piece);
        }
        assert_eq!(pin.pinned_bytes(), 0);
    }

    /// Lays out the base, with its directories durable and its files not.
    fn unpack(&self) -> SimDisk {
        self.unpack_on(SimDisk::new())
    }

    fn unpack_on(&self, disk: SimDisk) -> SimDisk {
        for (file, bytes) in self.manifest.files.iter().zip(&self.files) {
            let path = Path::new(DATA).join(&file.path);
            create_dir_durably(&disk, path.parent().unwrap()).unwrap();
            disk.open(&path, OpenMode::Create).unwrap().write_all_at(bytes, 0).unwrap();
        }
        disk
    }

    fn replay(&self, disk: &SimDisk, until: Until) -> Result<Restored, RestoreError> {
        let (disk, clock) = (Arc::new(disk.clone()), Arc::new(START));
        let env = Environment { disk, clock, seed: 9, threads: Threads::Inline };
        let mut restore = Restore::begin(&env, Path::new(DATA))?;
        for piece in &self.pieces {
            if !restore.apply(piece.bytes.clone(), until)? {
                break;
            }
        }
        restore.finish()
    }

    /// The restored broker, a year on, after a power cut that followed the restore at once.
    pub async fn restore(&self, until: Until) -> Node {
        let disk = self.unpack();
        let restored = self.replay(&disk, until).unwrap();
        let disk = disk.after_power_cut(&mut Rng::with_seed(restored.lsn));
        let node = Node::open(disk, settings(SMALL), START + 9000 * HOUR, 77).await.unwrap();
        assert_eq!(
            (node.backups().timeline(), node.topics().list().len()),
            (restored.timeline, restored.topics)
        );
        assert_ne!(restored.timeline, self.manifest.timeline);
        node
    }
}

fn archived(cap_bytes: u64) -> Settings {
    let mut settings = settings(SMALL);
    settings.archive_cap_bytes = Some(cap_bytes);
    settings
}

async fn start_archived(config: Pairs<'_>) -> Node {
    let node = Node::open(SimDisk::new(), archived(CAP), START, 0).await.unwrap();
    node.create("t", 2, config).await;
    node
}

async fn fill(node: &Node, count: usize) {
    for _ in 0..count {
        node.send("t", 0, &"x".repeat(930)).await.unwrap();
    }
}

fn journal_bytes(node: &Node) -> u64 {
    node.files("journal").iter().filter(|(name, _)| name.ends_with(".wal")).map(|it| it.1).sum()
}

#[tokio::test(start_paused = true)]
async fn a_base_stays_as_it_was_while_its_files_are_compacted_and_deleted() {
    let node = start_archived(&[("cleanup.policy", "compact")]).await;
    node.send("t", 0, "a=1 b=1 a=2").await.unwrap();
    node.commit_at("g", "t", &[3, 0]).await.unwrap();
    let free_bytes = || node.disk.space(Path::new(DATA)).unwrap().free_bytes;
    let base = node.backups().pin_base().await.unwrap();
    node.send("t", 0, "b=2").await.unwrap();
    node.retention().run("t").await.unwrap();
    node.topics().delete("t", None).await.unwrap();

    let restored = Archive::of(&base).await.restore(Until::End).await;
    assert_eq!(restored.words("t", 0).await, "a=1 b=1 a=2");
    assert_eq!(restored.positions("g"), [3, 0]);
    assert!(node.after_kill().await.files("pins").is_empty());
    let pinned = free_bytes();
    drop(base);
    assert!(node.files("pins").is_empty() && free_bytes() > pinned);
}

#[tokio::test(start_paused = true)]
async fn a_base_refuses_a_damaged_log_also_once_its_topic_is_gone() {
    for is_deleted in [false, true] {
        let node = start_archived(&[]).await;
        node.send("t", 0, "a b c").await.unwrap();
        let base = node.backups().pin_base().await.unwrap();
        let log = base.manifest().files.iter().find(|it| it.identity.is_some()).unwrap();
        node.disk.flip_bit(Path::new(DATA).join(&log.path), log.bytes - 2);
        if is_deleted {
            node.topics().delete("t", None).await.unwrap();
        }
        let error = base.read(&log.path, 0..log.bytes).await.unwrap_err().to_string();
        assert!(error.contains(&log.path) && error.contains("is damaged"), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn files_of_one_identity_are_prefixes_of_each_other_across_crashes_and_compaction() {
    let mut node = start_archived(&[("cleanup.policy", "compact"), ("durability", "os")]).await;
    let (timeline, mut rng) = (node.backups().timeline(), Rng::with_seed(1));
    let (mut known, mut repeats) = (std::collections::BTreeMap::<_, Bytes>::new(), 0);
    for round in 0..40 {
        node.send("t", 0, &format!("{}={round:0200}", rng.u8(..4))).await.unwrap();
        match rng.u8(..6) {
            0 => drop(node.retention().run("t").await.unwrap()),
            1 => node = node.after_power_cut(round).await,
            _ => {}
        }
        let Archive { manifest, files, .. } =
            Archive::of(&node.backups().pin_base().await.unwrap()).await;
        assert_eq!(manifest.timeline, timeline);
        for (file, bytes) in manifest.files.into_iter().zip(files) {
            if let Some(earlier) = file.identity.and_then(|it| known.insert(it, bytes.clone())) {
                assert!(bytes.starts_with(&earlier), "{}", file.path);
                repeats += 1;
            }
        }
    }
    assert!(repeats > 20 && known.len() > 10);
}

#[tokio::test(start_paused = true)]
async fn any_moment_comes_back_with_its_records_and_offsets_though_the_name_was_used_again() {
    let node = start_archived(&[("retention.bytes", "3000")]).await;
    node.send("t", 0, "first").await.unwrap();
    let (mut archive, pin) = Archive::begin(&node).await;
    let mut moments = Vec::new();
    for round in 0..24 {
        if round == 12 {
            node.topics().delete("t", None).await.unwrap();
            node.create("t", 2, &[("durability", "os")]).await;
        }
        let offsets = node.send("t", 0, &format!("{round:0500}")).await.unwrap();
        node.commit_at("g", "t", &offsets).await.unwrap();
        node.retention().run("t").await.unwrap();
        moments.push((node.now(), node.contents("t", 0).await.unwrap(), offsets));
        sleep(SECOND).await;
        if round % 5 == 3 {
            archive.ship(&pin).await;
        }
    }
    assert!(!moments[11].1.contains_key(&0));
    for (at, contents, offsets) in moments {
        let restored = archive.restore(Until::Time(at)).await;
        sleep(MINUTE).await;
        assert_eq!(restored.contents("t", 0).await.unwrap(), contents);
        assert_eq!(restored.positions("g"), offsets);
        assert_eq!(restored.send("t", 0, "next").await.unwrap(), [offsets[0] + 1]);
        restored.close().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn no_lsn_restores_half_a_transaction_or_leaves_one_open() {
    let node = start_archived(&[]).await;
    let (mut archive, pin) = Archive::begin(&node).await;
    let mut producer = Producer::init(&node, "p").await.unwrap();
    for word in ["a", "b"] {
        producer.send(&node, "t", 0, word).await.unwrap();
        producer.send(&node, "t", 1, word).await.unwrap();
        producer.end(&node, Marker::Commit).await.unwrap();
    }
    archive.ship(&pin).await;
    let mut seen = Vec::new();
    for lsn in archive.manifest.lsn..=archive.end() {
        let restored = archive.restore(Until::Lsn(lsn)).await;
        restored.send("t", 0, "end").await.unwrap();
        restored.send("t", 1, "end").await.unwrap();
        seen.push(restored.words("t", 0).await);
        assert_eq!(seen.last(), Some(&restored.words("t", 1).await), "at {lsn}");
    }
    seen.dedup();
    assert_eq!(seen, ["end", "a end", "a b end"]);
}

#[tokio::test(start_paused = true)]
async fn a_restore_makes_the_indexes_and_a_cut_one_is_whole_or_refused() {
    let node = start_archived(&[("index.interval.bytes", "1"), ("segment.bytes", "4000")]).await;
    fill(&node, 6).await;
    let (mut archive, pin) = Archive::begin(&node).await;
    fill(&node, 4).await;
    archive.ship(&pin).await;
    node.checkpoint().await.unwrap();
    let disk = archive.unpack();
    let first = disk.operations();
    archive.replay(&disk, Until::End).unwrap();
    for name in node.files("topics/t-0").keys() {
        let read =
            |disk| lowwater_disk::read_file(disk, &Path::new(DATA).join("topics/t-0").join(name));
        assert_eq!(read(&disk).unwrap(), read(&node.disk).unwrap(), "{name}");
    }
    for cut_at in first..disk.operations() {
        let disk = archive.unpack();
        disk.cut_power_at(cut_at);
        assert!(archive.replay(&disk, Until::End).is_err());
        let disk = disk.after_power_cut(&mut Rng::with_seed(cut_at));
        if let Ok(node) = Node::open(disk, settings(SMALL), START, 1).await {
            assert!(node.retention().is_paused());
            assert_eq!(node.contents("t", 0).await.unwrap().len(), 10);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_restore_refuses_what_is_damaged_missing_or_from_another_timeline() {
    let node = start_archived(&[]).await;
    fill(&node, 1).await;
    let (mut archive, pin) = Archive::begin(&node).await;
    fill(&node, 6).await;
    archive.ship(&pin).await;
    let other = archive.restore(Until::End).await;
    let (mut foreign, pin) = Archive::begin(&other).await;
    fill(&other, 1).await;
    foreign.ship(&pin).await;

    let refusal = |change: &dyn Fn(&mut Archive)| {
        let mut archive = archive.clone();
        change(&mut archive);
        archive.replay(&archive.unpack(), Until::End).unwrap_err().to_string()
    };
    assert!(refusal(&|it| drop(it.pieces.remove(1))).contains("are missing"));
    assert!(refusal(&|it| it.pieces.extend(foreign.pieces.clone())).contains("from timeline"));
    assert!(refusal(&|it| it.files[1].truncate(9)).contains("has 9 bytes"));
    for at in (0..archive.pieces[0].bytes.len()).step_by(17) {
        let flip = |it: &mut Archive| {
            let mut bytes = it.pieces[0].bytes.to_vec();
            bytes[at] ^= 1;
            it.pieces[0].bytes = bytes.into();
        };
        assert!(refusal(&flip).contains("checksum"));
        assert!(refusal(&|it| it.pieces[0].bytes.truncate(at)).contains("checksum"));
    }
    archive.pieces.insert(1, archive.pieces[0].clone());
    assert_eq!(archive.restore(Until::End).await.contents("t", 0).await.unwrap().len(), 7);
}

#[test]
fn what_was_not_shipped_can_be_held_again_after_a_power_cut_at_any_operation() {
    let run = |cut_after: u64| {
        simulate(async {
            let node = start_archived(&[]).await;
            let (mut archive, pin) = Archive::begin(&node).await;
            fill(&node, 4).await;
            archive.ship(&pin).await;
            node.disk.cut_power_at(node.disk.operations() + cut_after);
            for round in 0..6 {
                _ = node.send("t", 0, &format!("{round:0900}")).await;
                if round == 3 {
                    _ = node.backups().pin_base().await;
                }
            }
            let node_after = node.after_power_cut(cut_after).await;
            node_after.checkpoint().await.unwrap();
            archive
                .ship(&node_after.backups().pin_journal(archive.end(), CAP).await.unwrap())
                .await;
            if cut_after.is_multiple_of(4) {
                let restored = archive.restore(Until::End).await;
                assert_eq!(restored.words("t", 0).await, node_after.words("t", 0).await);
            }
            node.disk.has_lost_power()
        })
    };
    assert!((0..).take_while(|cut_after| run(*cut_after)).count() > 50);
}

#[tokio::test(start_paused = true)]
async fn the_last_entries_are_shipped_after_a_close_or_else_after_the_next_start() {
    let node = start_archived(&[("durability", "os")]).await;
    let (mut archive, pin) = Archive::begin(&node).await;
    let mut late = archive.clone();
    fill(&node, 40).await;
    drop(pin);
    let node = node.after_restart().await.after_restart().await;
    let pin = node.backups().pin_journal(late.end(), CAP).await.unwrap();
    late.ship(&pin).await;
    fill(&node, 3).await;
    node.close().await.unwrap();
    archive.pieces = late.pieces;
    archive.ship(&pin).await;
    assert_eq!(archive.restore(Until::End).await.contents("t", 0).await.unwrap().len(), 43);
}

#[tokio::test(start_paused = true)]
async fn a_hold_can_be_read_at_every_step_of_a_shutdown() {
    let node = start_archived(&[]).await;
    let (_archive, pin) = Archive::begin(&node).await;
    fill(&node, 3).await;
    let mut close = std::pin::pin!(node.close());
    let step = std::future::poll_fn(|context| {
        let closed = close.as_mut().poll(context);
        pin.read(1).now_or_never().transpose().unwrap();
        closed
    });
    step.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_hold_lapses_past_its_cap_and_the_journal_stays_bounded() {
    let node = Node::open(SimDisk::new(), archived(30_000), START, 0).await.unwrap();
    node.create("t", 1, &[]).await;
    let from = node.backups().pin_base().await.unwrap().manifest().lsn;
    let pin = node.backups().pin_journal(from, 30_000).await.unwrap();
    fill(&node, 20).await;
    node.checkpoint().await.unwrap();
    assert!((20_000..30_000).contains(&pin.pinned_bytes()));
    assert_eq!(pin.read(1).await.unwrap().unwrap().lsns, from..from + 1);
    fill(&node, 200).await;
    let lapsed = pin.read(1).await.unwrap_err();
    assert!(lapsed.to_string().contains("cap"), "{lapsed}");
    assert!(journal_bytes(&node) < 70_000, "{}", journal_bytes(&node));
    assert_eq!(code(node.backups().pin_journal(from, CAP).await), "journal_gone");
    assert_eq!(code(node.backups().pin_journal(u64::MAX, CAP).await), "journal_gone");
}

#[tokio::test(start_paused = true)]
async fn damage_to_the_held_journal_ends_the_hold_and_not_the_broker() {
    let node = start_archived(&[]).await;
    let (archive, pin) = Archive::begin(&node).await;
    fill(&node, 3).await;
    node.send("t", 0, "needle").await.unwrap();
    fill(&node, 20).await;
    drop(pin);
    node.close().await.unwrap();
    for name in node.files("journal").keys() {
        let path = Path::new(DATA).join("journal").join(name);
        let bytes = lowwater_disk::read_file(&node.disk, &path).unwrap();
        let found = bytes.windows(6).position(|it| it == b"needle");
        found.inspect(|at| node.disk.flip_bit(&path, *at as u64));
    }
    let node = node.successor(node.disk.clone(), Duration::ZERO).await.unwrap();
    let pin = node.backups().pin_journal(archive.end(), CAP).await.unwrap();
    let error = pin.read(CAP).await.unwrap_err();
    assert!(
        matches!(error, BackupError::JournalGone { .. }) && error.to_string().contains("damaged")
    );
    assert_eq!(node.send("t", 0, "more").await.unwrap(), [24]);
}

#[tokio::test(start_paused = true)]
async fn a_record_past_its_deadline_leaves_the_journal_as_soon_as_it_is_shipped() {
    let node = start_archived(&[("retention.max.ms", "1h")]).await;
    let (mut archive, pin) = Archive::begin(&node).await;
    node.send("t", 0, "secret").await.unwrap();
    sleep(2 * HOUR).await;
    assert!(node.words("t", 0).await.is_empty() && node.has_on_disk("secret"));
    archive.ship(&pin).await;
    assert!(!node.has_on_disk("secret"));
    assert_eq!(archive.restore(Until::Time(START)).await.words("t", 0).await, "secret");
}

#[tokio::test(start_paused = true)]
async fn few_bases_are_lent_and_an_unused_one_lapses() {
    let node = start_archived(&[]).await;
    let mut ids = Vec::new();
    for _ in 0..4 {
        ids.push(node.backups().lend_base().await.unwrap().0);
    }
    assert_eq!(code(node.backups().lend_base().await), "too_many_bases");
    node.backups().return_base(&ids[1]).unwrap();
    sleep(9 * MINUTE).await;
    node.backups().lent_base(&ids[0]).unwrap();
    sleep(9 * MINUTE).await;
    assert_eq!(
        Vec::from_iter(ids.iter().map(|id| node.backups().lent_base(id).is_ok())),
        [true, false, false, false]
    );
    assert_eq!(node.files("pins").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_base_that_cannot_be_pinned_leaves_nothing_and_stops_nothing() {
    let node = start_archived(&[]).await;
    fill(&node, 2).await;
    node.disk.set_fault(|it| match it.kind {
        OperationKind::HardLink if it.path.extension().is_some() => {
            Fault::Fail(std::io::ErrorKind::Unsupported)
        }
        _ => Fault::None,
    });
    assert!(node.backups().pin_base().await.err().unwrap().to_string().contains("hard link"));
    assert!(node.files("pins").is_empty());
    fill(&node, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_journal_that_makes_two_spellings_is_not_restored_on_a_disk_that_ignores_case() {
    let node = start_archived(&[]).await;
    let (mut archive, pin) = Archive::begin(&node).await;
    node.send("T", 0, "a").await.unwrap();
    archive.ship(&pin).await;
    let until = Until::Lsn(archive.end());
    archive.replay(&archive.unpack(), until).unwrap();
    let error = archive.replay(&archive.unpack_on(SimDisk::ignoring_case()), until).unwrap_err();
    assert!(error.to_string().contains(r#""t" and "T" share their files"#), "{error}");
}
