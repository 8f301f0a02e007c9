use kafka_protocol::ResponseError::InvalidRecord;
use kafka_protocol::messages::create_topics_request::{CreatableTopic, CreatableTopicConfig};
use kafka_protocol::messages::{CreateTopicsRequest, ProduceRequest};
use lowwater_record::{BatchBuilder, Compression, Timestamp};

use crate::server::*;

#[test]
fn a_compacted_topic_names_the_records_that_lack_a_key_up_to_a_bound() {
    let server = Server::start();
    let mut client = server.connect();
    let policy = CreatableTopicConfig::default()
        .with_name("cleanup.policy".into())
        .with_value(Some("compact".into()));
    let topic = CreatableTopic::default().with_name(name("c")).with_configs(vec![policy]);
    let topic = topic.with_num_partitions(1).with_replication_factor(1);
    client.call(7, &CreateTopicsRequest::default().with_topics(vec![topic]));
    let odd_ones_keyless = |count: usize| {
        let mut builder = BatchBuilder::with_capacity(0);
        for place in 0..count {
            builder.push(Timestamp(0), (place % 2 == 0).then_some(b"k"), Some(b"v"), &[]);
        }
        produce("c", builder.finish(Compression::None))
    };

    for version in client.versions::<ProduceRequest>() {
        let response = client.call(version, &odd_ones_keyless(5));
        assert_eq!(stored(&response), (InvalidRecord.code(), -1));
        let blamed = &response.responses[0].partition_responses[0].record_errors;
        let expected: &[i32] = if version >= 8 { &[1, 3] } else { &[] };
        assert_eq!(Vec::from_iter(blamed.iter().map(|it| it.batch_index)), expected);
    }

    let mut request = odd_ones_keyless(12_000);
    request.topic_data.push(request.topic_data[0].clone());
    let topics = client.call(11, &request).responses;
    let counts = topics.iter().map(|topic| topic.partition_responses[0].record_errors.len());
    assert_eq!(Vec::from_iter(counts), [6_000, 4_000]);
    assert_eq!(client.produce("c", batch(b"a")), (0, 0));
}
