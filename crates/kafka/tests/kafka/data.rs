use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::list_offsets_request::{ListOffsetsPartition, ListOffsetsTopic};
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::offset_for_leader_epoch_request::{
    OffsetForLeaderPartition, OffsetForLeaderTopic,
};
use kafka_protocol::messages::*;
use lowwater_kafka::Options;
use lowwater_record::{BatchBuilder, Compression, Header, Timestamp};
use serde_json::{Value, json};

use crate::server::*;

#[test]
fn every_version_and_codec_gives_back_what_was_produced() {
    let server = Server::start();
    let (mut client, mut sent) = (server.connect(), Vec::new());
    let codecs = {
        use Compression::*;
        [None, Gzip, Snappy, Lz4, Zstd]
    };
    for version in client.versions::<ProduceRequest>() {
        for codec in codecs {
            let value = format!("{version} {codec:?}").into_bytes();
            let response = client.call(version, &produce("t", builder(&value).finish(codec)));
            assert_eq!(stored(&response), (0, sent.len() as i64));
            sent.push(value);
        }
        let refused = client.call(version, &produce("missing", batch(b"a")));
        assert_eq!(stored(&refused), (UnknownTopicOrPartition.code(), -1));
    }
    for version in client.versions::<FetchRequest>() {
        let fetched = client.fetch(version, &server.fetch(0));
        assert_eq!((values(&fetched), fetched.high_watermark), (sent.clone(), sent.len() as i64));
        assert_eq!(values(&client.fetch(version, &server.fetch(0).with_max_bytes(1))), sent[..1]);
    }
}

#[test]
fn records_cross_between_the_protocols_intact() {
    let server = Server::start();
    let (mut client, url) = (server.connect(), format!("{}/t/records", server.url));
    let headers = [Header { key: b"h", value: Some(b"1") }, Header { key: b"h", value: None }];
    let mut builder = BatchBuilder::with_capacity(0);
    builder.push(Timestamp(1234), Some(b"ann"), Some(b"[1]"), &headers);
    client.produce("t", builder.finish(Compression::Gzip));

    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    let page = agent.get(&url).call().unwrap().into_body().read_to_vec().unwrap();
    let record = &serde_json::from_slice::<Value>(&page).unwrap()["records"][0];
    let expected = json!({"topic": "t", "partition": 0, "offset": 0, "timestamp": 1234, "key": "ann",
        "value": [1], "headers": [{"key": "h", "value": "1"}, {"key": "h", "value": null}]});
    assert_eq!(record, &expected);

    agent.post(&url).send(record.to_string()).unwrap();
    let bytes = client.fetch(17, &server.fetch(1)).records.unwrap();
    let records = lowwater_record::Batch::parse(&bytes).unwrap().decode(1 << 20).unwrap();
    let record = records.iter().next().unwrap();
    assert_eq!((record.key, record.value), (Some(&b"ann"[..]), Some(&b"[1]"[..])));
    assert_eq!(record.timestamp, Timestamp(1234));
    assert_eq!(record.headers().collect::<Vec<_>>(), headers);
}

#[test]
fn a_refused_batch_stores_nothing_and_has_no_offset() {
    let server = Server::start();
    let mut client = server.connect();
    let mut flipped = batch(b"a");
    *flipped.last_mut().unwrap() ^= 1;
    let mut transactional = builder(b"a");
    transactional.producer(1, 0, 0, true);
    for (request, error) in [
        (produce("t", flipped), CorruptMessage),
        (produce("t", batch(&vec![0; 2 << 20])), MessageTooLarge),
        (produce("t", [batch(b"a"), batch(b"b")].concat()), InvalidRecord),
        (produce("t", transactional.finish(Compression::None)), InvalidTxnState),
        (produce("t", batch(b"a")).with_acks(2), InvalidRequiredAcks),
    ] {
        assert_eq!(stored(&client.call(11, &request)), (error.code(), -1), "{error}");
    }
    assert_eq!(client.produce("t", batch(b"a")), (0, 0));
}

#[test]
fn an_idempotent_retry_is_stored_once() {
    let server = Server::start();
    let mut client = server.connect();
    for (offset, version) in (0..).zip(client.versions::<InitProducerIdRequest>()) {
        let id =
            client.call(version, &InitProducerIdRequest::default().with_transactional_id(None));
        let results = [0, 0, 5].map(|sequence| {
            let mut builder = builder(b"a");
            builder.producer(id.producer_id.0, id.producer_epoch, sequence, false);
            client.produce("t", builder.finish(Compression::None))
        });
        assert_eq!(results, [(0, offset), (0, offset), (OutOfOrderSequenceNumber.code(), -1)]);
    }
}

#[test]
fn a_batch_that_was_refused_before_it_was_queued_is_not_overtaken() {
    let server = Server::start();
    let mut client = server.connect();
    let numbered = |sequence, value: &[u8]| {
        let mut builder = builder(value);
        builder.producer(7, 0, sequence, false);
        builder.finish(Compression::None)
    };
    let create =
        |topic| server.runtime.block_on(server.broker.producer().topic_on_demand(topic)).unwrap();
    // At 0 the producer is new to each partition, and at 90 it has been forgotten.
    for (start, [missing, large, damaged]) in [(0, ["a", "b", "c"]), (90, ["d", "e", "f"])] {
        let (first, second) = (numbered(start, b"1"), numbered(start + 1, b"2"));
        let mut flipped = first.clone();
        *flipped.last_mut().unwrap() ^= 1;
        _ = [large, damaged].map(create);
        for (topic, batch, error) in [
            (missing, first.clone(), UnknownTopicOrPartition),
            (large, numbered(start, &vec![0; 2 << 20]), MessageTooLarge),
            (damaged, flipped, CorruptMessage),
        ] {
            assert_eq!(client.produce(topic, batch), (error.code(), -1));
            create(topic);
            assert_eq!(
                client.produce(topic, second.clone()),
                (OutOfOrderSequenceNumber.code(), -1)
            );
            assert_eq!(client.produce(topic, first.clone()), (0, 0));
            assert_eq!(client.produce(topic, second.clone()), (0, 1));
        }
    }
}

#[test]
fn a_long_poll_ends_with_a_record_or_at_once_with_an_error() {
    let server = Server::start();
    let (mut consumer, waiting) = (server.connect(), server.fetch(0).with_max_wait_ms(i32::MAX));
    consumer.send(17, &waiting);
    server.connect().produce("t", batch(b"a"));
    assert_eq!(values(&consumer.receive::<FetchResponse>(17).responses[0].partitions[0]), [b"a"]);

    let mut cases = [OffsetOutOfRange, UnknownTopicId, UnknownTopicOrPartition, UnknownLeaderEpoch]
        .map(|error| (waiting.clone(), error));
    cases[0].0.topics[0].partitions[0].fetch_offset = 2;
    cases[1].0.topics[0].topic_id = uuid::Uuid::from_u128(1);
    cases[2].0.topics[0].partitions[0].partition = -1;
    cases[3].0.topics[0].partitions[0].current_leader_epoch = 99;
    for (request, error) in cases {
        let it = consumer.fetch(17, &request);
        assert_eq!((it.error_code, it.high_watermark, it.log_start_offset), (error.code(), -1, -1));
    }
}

#[test]
fn offsets_are_found_by_place_time_and_epoch() {
    let server = Server::start();
    let mut client = server.connect();
    client.produce("t", batch(b"a"));
    for version in client.versions::<ListOffsetsRequest>() {
        let wanted =
            [-2, -1, -3, 1000, 1001].map(|it| ListOffsetsPartition::default().with_timestamp(it));
        let topic = ListOffsetsTopic::default().with_name(name("t")).with_partitions(wanted.into());
        let response =
            client.call(version, &ListOffsetsRequest::default().with_topics(vec![topic]));
        let found = response.topics[0].partitions.iter().map(|it| (it.offset, it.timestamp));
        assert_eq!(Vec::from_iter(found), [(0, -1), (1, -1), (0, 1000), (0, 1000), (-1, -1)]);
    }
    let epoch =
        server.broker.nodes().leader_epoch(&server.broker.topics().get("t").unwrap(), 0).unwrap();
    for version in client.versions::<OffsetForLeaderEpochRequest>() {
        let wanted =
            [epoch, epoch + 1].map(|it| OffsetForLeaderPartition::default().with_leader_epoch(it));
        let topic =
            OffsetForLeaderTopic::default().with_topic(name("t")).with_partitions(wanted.into());
        let request = OffsetForLeaderEpochRequest::default().with_topics(vec![topic]);
        let response = client.call(version, &request);
        let ends = response.topics[0].partitions.iter().map(|it| (it.leader_epoch, it.end_offset));
        assert_eq!(Vec::from_iter(ends), [(epoch, 1), (-1, -1)]);
    }
}

#[test]
fn metadata_creates_topics_only_if_asked_and_describes_each_once() {
    let server = Server::start();
    let mut client = server.connect();
    let ask = |names: &[&str]| {
        let topics =
            names.iter().map(|it| MetadataRequestTopic::default().with_name(Some(name(it))));
        MetadataRequest::default().with_topics(Some(topics.collect()))
    };
    let summary = |response: MetadataResponse| {
        Vec::from_iter(response.topics.iter().map(|it| (it.error_code, it.partitions.len())))
    };
    assert_eq!(summary(client.call(0, &ask(&[]))), [(0, 1)]);
    assert_eq!(summary(client.call(1, &ask(&[]))), []);
    let politely = ask(&["new"]).with_allow_auto_topic_creation(false);
    assert_eq!(summary(client.call(12, &politely)), [(UnknownTopicOrPartition.code(), 0)]);
    for version in client.versions::<MetadataRequest>() {
        let response = client.call(version, &ask(&["new", "a/b", "new"]));
        let broker = &response.brokers[0];
        assert_eq!(format!("{}:{}", broker.host, broker.port), server.address.to_string());
        assert_eq!(summary(response), [(0, 1), (InvalidTopicException.code(), 0)]);
    }
    let ids = [server.broker.topics().get("t").unwrap().id().0, 1].map(uuid::Uuid::from_u128);
    let by_id = ids.map(|id| MetadataRequestTopic::default().with_name(None).with_topic_id(id));
    let response = client.call(12, &MetadataRequest::default().with_topics(Some(by_id.into())));
    assert_eq!(summary(response), [(0, 1), (UnknownTopicId.code(), 0)]);
}

#[test]
fn clients_are_told_the_advertised_address() {
    let server = Server::start_with(Options {
        cluster_id: "c".into(),
        advertised_host: Some("log.example".into()),
        advertised_port: Some(1),
        ..Options::default()
    });
    let mut client = server.connect();
    let broker = client.call(12, &MetadataRequest::default()).brokers.remove(0);
    assert_eq!((&*broker.host, broker.port), ("log.example", 1));
    for version in client.versions::<DescribeClusterRequest>() {
        let cluster = client.call(version, &DescribeClusterRequest::default());
        assert_eq!((&*cluster.cluster_id, &cluster.brokers[0].host), ("c", &broker.host));
    }
}
