//! Bad sources, bad places and bad luck: the result is whole or absent.

use lowwater_disk::{Disk, Fault, create_dir_durably};
use lowwater_import::{Error, Progress, Request};
use lowwater_record::Marker;
use lowwater_retention::Patterns;

use crate::kafka::*;
use crate::sim::*;

/// Each batch of one letter has this many bytes.
const BATCH: usize = 69;

fn three_batches() -> Log {
    Log::at(0).words("a").words("b").words("c")
}

fn two_segments() -> Kafka {
    let kafka = Kafka::default();
    kafka.log("t-0", three_batches()).log("t-0", Log::at(3).words("d"));
    kafka
}

#[test]
fn a_flip_anywhere_in_a_batch_is_refused() {
    // Nothing covers the leader epoch.
    for byte in (0..BATCH).filter(|byte| !(12..16).contains(byte)) {
        let kafka = Kafka::default();
        kafka.log("t-0", three_batches());
        kafka.disk.flip_bit(format!("/kafka/{FIRST}"), (BATCH + byte) as u64);
        assert_has(&kafka.refusal(), FIRST);
    }
}

#[test]
fn kafkas_own_topics_are_checked_too_unless_excluded() {
    for topic in ["__consumer_offsets", "__cluster_metadata", "__transaction_state"] {
        let kafka = two_segments();
        kafka.log(&format!("{topic}-0"), three_batches());
        assert_has(&kafka.refusal(), "the record at offset 0 is in no known format");
        kafka.import_as(&Request { excluded: Patterns::new("__*"), ..request(&["/kafka"]) });
    }
}

#[test]
fn no_record_of_kafkas_own_topics_causes_a_panic() {
    let samples = [
        ("__consumer_offsets-0", commit_record("g", "t", Some(1), 4)),
        ("__transaction_state-0", transaction_record(1, 2)),
        ("__cluster_metadata-0", setting_record(2, "t", "retention.ms", Some("10"))),
        ("__cluster_metadata-0", topic_record("t", 1)),
    ];
    for (folder, (key, value)) in samples {
        let value = value.unwrap();
        for at in 0..value.len() {
            let spoiled = [&value[..at], &[0xff; 6], &value[at..]].concat();
            for value in [value[..at].to_vec(), spoiled] {
                let kafka = two_segments();
                let log = Log::at(0).batch(None, [(key.clone(), Some(value))]);
                let outcome = kafka.log(folder, log).run(&request(&["/kafka"]));
                assert!(matches!(outcome, Ok(_) | Err(Error::Damaged { .. })), "{outcome:?}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_torn_end_is_left_out_only_where_a_crash_could_have_made_it() {
    let whole = three_batches().bytes;
    let cuts = [1, 16, 17, 61, 68].map(|more| whole[..2 * BATCH + more].to_vec());
    for torn in cuts.into_iter().chain([[&whole[..2 * BATCH], &[0; 300_000]].concat()]) {
        let [crashed, stopped] = [(); 2].map(|()| Kafka::default());
        crashed.file("recovery-point-offset-checkpoint", "0\n1\nt 0 3\n");
        assert_has(&crashed.file(FIRST, &torn).refusal(), "--allow-partial");
        let notes = crashed.import_as(&partial());
        assert_has(&notes, "they are left out, from offset 2");
        assert_has(&notes, "t-0 ends at offset 2, and Kafka had written up to 3");
        assert_eq!(listing(&crashed.serve(&[]).await, "t").await, "0a 1b");
        stopped.file(".kafka_cleanshutdown", "").file("meta.properties", "");
        assert_has(&stopped.file(FIRST, &torn).refusal(), "damaged at byte 138");
        assert_has(&two_segments().file(FIRST, &torn).refusal(), "damaged at byte 138");
    }
    let hole = [&whole[..BATCH], &[0; BATCH], &whole[2 * BATCH..]].concat();
    assert_has(&Kafka::default().file(FIRST, hole).refusal(), "zeros in place of a batch");
}

#[test]
fn each_refusal_names_its_cause() {
    let mut old = three_batches().bytes;
    old[16] = 1;
    let segment = "00000000000000000000.log";
    for (name, bytes, cause) in [
        (FIRST.into(), old, "message format (magic) 1 at byte 0"),
        (FIRST.into(), three_batches().words("d").bytes, "offset 3, out of order"),
        (format!("{FIRST}.swap"), vec![], "start Kafka, and stop it cleanly"),
        (format!("t-00/{segment}"), vec![], "are the same partition"),
        (format!("a b-0/{segment}"), vec![], "cannot be a partition"),
        (format!("t-10000/{segment}"), vec![], "at most 10000 partitions"),
        ("log-start-offset-checkpoint".into(), b"0\n2\nt 0 1\n".into(), "damaged in line 2"),
        ("log-start-offset-checkpoint".into(), b"0\n1\nt 0 x\n".into(), "damaged in line 3"),
        ("/data/notes.txt".into(), vec![], "is not empty"),
    ] {
        assert_has(&two_segments().file(&name, bytes).refusal(), cause);
    }
    let (kafka, all) = (two_segments(), request(&["/kafka"]));
    assert_has(&kafka.refusal_of(&request(&["/"])), "which is only read");
    assert_has(&kafka.refusal_of(&request(&["/absent"])), "cannot list \"/absent\"");
    let nothing = Request { excluded: Patterns::new("t"), ..all.clone() };
    assert_has(&kafka.refusal_of(&nothing), "there is no partition to import");
    let misspelt = Request { defaults: overrides(&[("retension.ms", "1")]), ..all };
    assert_has(&kafka.refusal_of(&misspelt), "did you mean \"retention.ms\"");
    kafka.disk.set_capacity(5 * BATCH as u64);
    assert_has(&kafka.refusal(), "the import needs");
    create_dir_durably(&kafka.disk, DATA.as_ref()).unwrap();
    let _broker = kafka.disk.lock(DATA.as_ref()).unwrap();
    assert_has(&kafka.refusal(), "another process is using");
}

#[test]
fn progress_reaches_its_total_and_a_cancelled_import_leaves_nothing() {
    let (kafka, all) = (two_segments(), request(&["/kafka"]));
    let [cancelled, watched] = [(); 2].map(|()| Progress::default());
    cancelled.cancel();
    let outcome = lowwater_import::import(&environment(&kafka.disk), &all, &cancelled);
    assert!(matches!(outcome, Err(Error::Cancelled)));
    assert_eq!(kafka.disk.list("/".as_ref()).unwrap().len(), 1);
    lowwater_import::import(&environment(&kafka.disk), &all, &watched).unwrap();
    assert_eq!(watched.bytes(), (4 * BATCH as u64, 4 * BATCH as u64));
}

/// Stops an import at each of its steps in turn. It must then be whole, or be able to run again.
async fn stop_at_each_step(stop: impl Fn(&Kafka, u64)) {
    for exists in [false, true] {
        for step in 0.. {
            let kafka = two_segments();
            kafka.log("u-0", Log::at(0).batch(Some(1), pairs("x")).end(1, Marker::Commit));
            if exists {
                create_dir_durably(&kafka.disk, "/data/lost+found".as_ref()).unwrap();
            }
            let number = kafka.disk.operations() + step;
            stop(&kafka, number);
            let is_done = kafka.run(&request(&["/kafka"])).is_ok();
            let was_stopped = kafka.disk.operations() > number;
            let disk = kafka.disk.after_power_cut(&mut fastrand::Rng::with_seed(step));
            let kafka = Kafka { disk };
            match kafka.run(&request(&["/kafka"])) {
                Ok(_) => assert!(!is_done, "step {step}"),
                Err(error) => assert!(
                    matches!(error, Error::Staging(lowwater_disk::StagingError::NotEmpty(_))),
                    "step {step}: {error}"
                ),
            }
            let node = kafka.serve(&[]).await;
            assert_eq!(listing(&node, "t").await, "0a 1b 2c 3d", "step {step}");
            assert_eq!(listing(&node, "u").await, "0x", "step {step}");
            node.close().await.unwrap();
            if !was_stopped {
                break;
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_at_any_step_leaves_all_or_nothing() {
    stop_at_each_step(|kafka, number| kafka.disk.cut_power_at(number)).await;
}

#[tokio::test(start_paused = true)]
async fn an_error_at_any_step_leaves_all_or_nothing() {
    stop_at_each_step(|kafka, number| {
        let fault = Fault::Fail(std::io::ErrorKind::Other);
        kafka.disk.set_fault(move |it| if it.number == number { fault } else { Fault::None });
    })
    .await;
}

#[test]
fn topics_that_differ_only_in_case_are_refused_on_a_volume_that_ignores_it() {
    let kafka = Kafka { disk: lowwater_disk::SimDisk::ignoring_case() };
    // They have no partition's number in common, so that the source itself can be on this disk.
    kafka.log("orders-0", three_batches()).log("Orders-1", three_batches());
    assert_has(&kafka.refusal_of(&partial()), "the volume ignores case");
}

#[tokio::test(start_paused = true)]
async fn a_broker_that_has_only_a_part_of_the_cluster_is_imported_only_on_request() {
    for (topic, has_a_folder, lack) in [
        ("__consumer_offsets", true, "__consumer_offsets has no folder for 1 of its 2 partitions"),
        ("__consumer_offsets", false, "__consumer_offsets has no folder for 2 of its 2"),
        ("__transaction_state", true, "such as __transaction_state-1"),
        ("orders", true, "orders has no folder for 1 of its 2 partitions"),
        ("__schemas", false, "not imported: [\"__schemas\"]"),
    ] {
        let [kafka, narrowed] = [(); 2].map(|()| Kafka::default());
        for kafka in [&kafka, &narrowed] {
            let known = [topic_record("t", 1), topic_record(topic, 2), partition_record(1, 2)];
            kafka.log("t-0", Log::at(0).words("a")).metadata(known);
            has_a_folder.then(|| kafka.log(&format!("{topic}-0"), Log::at(0)));
        }
        let refusal = kafka.refusal();
        assert_has(&refusal, lack);
        assert_has(&refusal, "--allow-partial");
        assert_has(&kafka.import_as(&partial()), lack);
        let excluded = lowwater_retention::Patterns::new(topic);
        assert_eq!(
            narrowed.import_as(&lowwater_import::Request { excluded, ..request(&["/kafka"]) }),
            ""
        );
    }
    let no_metadata = Kafka::default();
    no_metadata.log("t-0", Log::at(0).words("a")).log("__consumer_offsets-3", Log::at(0));
    assert_has(&no_metadata.refusal(), "such as __consumer_offsets-0");
}
