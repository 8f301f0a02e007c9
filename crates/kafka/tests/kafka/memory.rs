//! Clients that do not read their replies.

use std::io::Read;

use kafka_protocol::messages::offset_commit_request::{
    OffsetCommitRequestPartition, OffsetCommitRequestTopic,
};
use kafka_protocol::messages::*;

use crate::admin::create;
use crate::server::*;

const PARTITIONS: i32 = 4000;

#[test]
fn an_unread_list_holds_up_no_producer_and_gives_way_to_another_list() {
    let server = Server::start();
    let mut client = server.connect();
    client.call(7, &create("wide", PARTITIONS, &[]));
    let commits = (0..PARTITIONS).map(|index| {
        OffsetCommitRequestPartition::default()
            .with_partition_index(index)
            .with_committed_metadata(Some("m".repeat(4000).into()))
    });
    let topic = OffsetCommitRequestTopic::default()
        .with_name(name("wide"))
        .with_partitions(commits.collect());
    let group = GroupId("g".into());
    client.call(
        8,
        &OffsetCommitRequest::default().with_group_id(group.clone()).with_topics(vec![topic]),
    );
    let fetch = OffsetFetchRequest::default().with_group_id(group).with_topics(None);
    let mut unread = server.connect();
    unread.send(7, &fetch);
    unread.stream.peek(&mut [0]).unwrap();

    let metadata = client.call(9, &MetadataRequest::default().with_topics(None));
    assert!(metadata.topics.iter().any(|it| it.partitions.len() == PARTITIONS as usize));
    assert_eq!(client.produce("t", batch(b"x")), (0, 0));
    assert_eq!(client.call(7, &fetch).topics[0].partitions.len(), PARTITIONS as usize);
    let mut taken = Vec::new();
    // It may end in a reset.
    _ = unread.stream.read_to_end(&mut taken);
    assert!(taken.len() < PARTITIONS as usize * 4000);
}
