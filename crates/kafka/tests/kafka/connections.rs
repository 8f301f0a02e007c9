use std::io::Write;
use std::time::Duration;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::create_topics_request::CreatableTopic;
use kafka_protocol::messages::*;
use lowwater_kafka::{Limits, Options};
use lowwater_record::Compression;

use crate::server::*;

#[test]
fn pipelined_requests_take_effect_and_are_answered_in_order() {
    let server = Server::start();
    let mut client = server.connect();
    let topic = CreatableTopic::default()
        .with_name(name("u"))
        .with_num_partitions(1)
        .with_replication_factor(1);
    let mut frames = client.frame(7, &CreateTopicsRequest::default().with_topics(vec![topic]));
    frames.extend(client.frame(9, &produce("u", batch(b"new"))));
    // Some are checked in place and some on another thread.
    let sent = Vec::from_iter((0..200u8).map(|index| vec![index; 3000]));
    for (value, codec) in sent.iter().zip([Compression::Lz4, Compression::None].iter().cycle()) {
        frames.extend(client.frame(9, &produce("t", builder(value).finish(*codec))));
    }
    frames.extend(client.frame(12, &server.fetch(0)));
    client.stream.write_all(&frames).unwrap();

    assert_eq!(client.receive::<CreateTopicsResponse>(7).topics[0].error_code, 0);
    for offset in [0].into_iter().chain(0..200) {
        assert_eq!(stored(&client.receive(9)), (0, offset));
    }
    assert!(values(&client.receive::<FetchResponse>(12).responses[0].partitions[0]) == sent);
}

#[test]
fn acks_0_gets_no_reply_and_its_failure_closes_the_connection() {
    let server = Server::start();
    let mut client = server.connect();
    client.send(9, &produce("t", batch(b"a")).with_acks(0));
    client.answered += 1;
    assert_eq!(client.produce("t", batch(b"b")), (0, 1));
    client.send(9, &produce("missing", batch(b"c")).with_acks(0));
    assert!(client.is_closed());
}

#[test]
fn a_bad_request_closes_only_its_connection_after_earlier_replies() {
    let server = Server::start();
    let mut bystander = server.connect();
    let cases = [
        framed(&[0, 3, 0, 1, 0, 0, 0, 2, 0, 0, 0x7f, 0xff, 0xff, 0xff]), // Two billion topics.
        framed(&[0, 3, 0, 99, 0, 0, 0, 2, 0, 0]),
        framed(&[0x7f, 0, 0, 0, 0, 0, 0, 2, 0, 0]),
        framed(&[0, 3]),
        ((100u32 << 20) + 1).to_be_bytes().to_vec(),
        vec![0xff; 4],
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
    ];
    for (offset, bad) in (0..).zip(&cases) {
        let mut client = server.connect();
        let good = client.frame(9, &produce("t", batch(b"a")));
        client.stream.write_all(&[&good[..], bad].concat()).unwrap();
        assert_eq!(stored(&client.receive(9)), (0, offset));
        assert!(client.is_closed(), "{bad:?}");
    }
    assert_eq!(bystander.produce("t", batch(b"a")), (0, cases.len() as i64));
}

#[test]
fn a_newer_client_is_told_the_versions_in_the_oldest_form() {
    let server = Server::start();
    let mut client = server.connect();
    client.stream.write_all(&framed(&[0, 18, 0, 99, 0, 0, 0, 1, 9, 9, 9])).unwrap();
    let refusal: ApiVersionsResponse = client.receive(0);
    assert_eq!(refusal.error_code, ResponseError::UnsupportedVersion.code());
    assert_eq!(refusal.api_keys, server.connect().call(4, &ApiVersionsRequest::default()).api_keys);
}

#[test]
fn the_manual_lists_the_versions_served_and_the_inert_settings() {
    let manual = include_str!("../../../../docs/kafka.md");
    for call in Server::start().connect().call(3, &ApiVersionsRequest::default()).api_keys {
        let key = ApiKey::try_from(call.api_key).unwrap();
        let row = match call.max_version {
            0 => format!("| {key:?} | 0 |"),
            max => format!("| {key:?} | {}–{max} |", call.min_version),
        };
        assert!(manual.contains(&row), "{row}");
    }
    for setting in lowwater_retention::inert_settings() {
        assert!(manual.contains(&format!("`{}`", setting.name)), "{}", setting.name);
    }
}

#[test]
fn a_produce_in_an_old_format_is_refused_in_its_own_version() {
    let server = Server::start();
    let mut client = server.connect();
    let mut frame = client.frame(3, &produce("t", batch(b"a"))).split_off(4);
    frame[3] = 2;
    frame.drain(10..12); // The transactional id.
    client.stream.write_all(&framed(&frame)).unwrap();
    // Versions 2 and 3 have the same reply.
    assert_eq!(stored(&client.receive(3)), (ResponseError::UnsupportedVersion.code(), -1));
}

#[test]
fn offsets_are_committed_and_fetched_in_the_versions_that_the_library_lacks() {
    let server = Server::start();
    let mut client = server.connect();
    let partition = &b"\0\0\0\x01\0\x01t\0\0\0\x01\0\0\0\0"[..];
    let (no_member, no_time) = (&b"\xff\xff\xff\xff\0\0"[..], &[0xff; 8][..]);
    for (version, member, time) in [(0, &[][..], &[][..]), (1, no_member, no_time)] {
        let head = |key, version, id| [0, key, 0, version, 0, 0, 0, id, 0, 0, 0, 1, b'g'];
        let (id, offset) = (2 * version + 1, i64::from(version) + 5);
        let commit =
            [&head(8, version, id), member, partition, &offset.to_be_bytes(), time, &[0, 0]];
        let fetch = [&head(9, 0, id + 1), partition];
        client
            .stream
            .write_all(&[framed(&commit.concat()), framed(&fetch.concat())].concat())
            .unwrap();
        assert_eq!(client.receive::<OffsetCommitResponse>(2).topics[0].partitions[0].error_code, 0);
        let fetched: OffsetFetchResponse = client.receive(1);
        assert_eq!(fetched.topics[0].partitions[0].committed_offset, offset);
    }
}

#[test]
fn idle_and_stalled_connections_are_closed() {
    let short = Duration::from_millis(20);
    let start = |limits| Server::start_with(Options { limits, ..Options::default() });
    assert!(start(Limits { idle_timeout: short, ..Limits::default() }).connect().is_closed());
    let server = start(Limits { stall_timeout: short, ..Limits::default() });
    for sent in [2, 30] {
        let mut client = server.connect();
        let frame = client.frame(9, &produce("t", batch(b"a")));
        client.stream.write_all(&frame[..sent]).unwrap();
        assert!(client.is_closed());
    }
}

#[test]
fn requests_larger_than_the_budget_take_turns() {
    let mut settings = lowwater_broker::Settings::default();
    settings.set("memory.budget.bytes", "1000").unwrap();
    let server = Server::start_as(Options::default(), settings);
    let (mut client, value) = (server.connect(), vec![7; 1_000_000]);
    (0..8).for_each(|_| client.send(9, &produce("t", batch(&value))));
    (0..8).for_each(|offset| assert_eq!(stored(&client.receive(9)), (0, offset)));
    (0..8).for_each(|at| assert!(values(&client.fetch(17, &server.fetch(at))) == [&value[..]]));
}

#[test]
fn a_shutdown_answers_a_long_poll_and_then_closes() {
    let mut server = Server::start();
    let mut client = server.connect();
    let mut frames = client.frame(9, &produce("t", batch(b"a")));
    frames.extend(client.frame(12, &server.fetch(1).with_max_wait_ms(i32::MAX)));
    client.stream.write_all(&frames).unwrap();
    assert_eq!(stored(&client.receive(9)), (0, 0));
    server.running = None;
    assert_eq!(client.receive::<FetchResponse>(12).responses[0].partitions[0].high_watermark, 1);
    assert!(client.is_closed());
}

#[test]
fn a_vast_name_is_not_looked_up_for_thousands_of_partitions() {
    let server = Server::start();
    let request = |topics: &[(usize, i32)]| {
        let topics = topics.iter().map(|&(name_bytes, partitions)| {
            offset_fetch_request::OffsetFetchRequestTopic::default()
                .with_name(name(&"x".repeat(name_bytes)))
                .with_partition_indexes((0..partitions).collect())
        });
        OffsetFetchRequest::default().with_topics(Some(topics.collect()))
    };
    let mut client = server.connect();
    let answered = client.call(5, &request(&[(32_000, 1), (249, 10_000)]));
    assert_eq!(answered.topics[1].partitions.len(), 10_000);
    client.send(5, &request(&[(32_000, 10_000)]));
    assert!(client.is_closed());
}

#[test]
fn the_last_commit_of_a_partition_in_a_request_wins() {
    use offset_commit_request::{OffsetCommitRequestPartition, OffsetCommitRequestTopic};
    let server = Server::start();
    let mut client = server.connect();
    for (offsets, kept) in [([-1, 5], Some(5)), ([6, 7], Some(7)), ([8, -1], None)] {
        let partitions =
            offsets.map(|it| OffsetCommitRequestPartition::default().with_committed_offset(it));
        let topic = OffsetCommitRequestTopic::default()
            .with_name(name("t"))
            .with_partitions(partitions.into());
        let request = OffsetCommitRequest::default().with_group_id(GroupId("g".into()));
        client.call(8, &request.with_topics(vec![topic]));
        let found = server.broker.groups().get("g").map(|group| group.offsets).unwrap_or_default();
        assert_eq!(found.first().map(|it| it.offset.0), kept, "{offsets:?}");
    }
}
