use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::add_partitions_to_txn_request::AddPartitionsToTxnTopic;
use kafka_protocol::messages::describe_producers_request::TopicRequest;
use kafka_protocol::messages::offset_fetch_request::{
    OffsetFetchRequestGroup, OffsetFetchRequestTopic, OffsetFetchRequestTopics,
};
use kafka_protocol::messages::txn_offset_commit_request::{
    TxnOffsetCommitRequestPartition, TxnOffsetCommitRequestTopic,
};
use kafka_protocol::messages::*;
use kafka_protocol::protocol::Request;
use lowwater_record::Compression;

use crate::server::*;

/// The producer "p". It makes each call at `version`, or at the call's highest if that is lower.
struct Producer {
    client: Client,
    version: i16,
    id: ProducerId,
    epoch: i16,
}

fn transactional_id() -> TransactionalId {
    TransactionalId("p".into())
}

fn group() -> GroupId {
    GroupId("g".into())
}

impl Producer {
    fn start(server: &Server, version: i16) -> Self {
        let mut producer = Self { client: server.connect(), version, id: (-1).into(), epoch: -1 };
        assert_eq!(producer.init(), 0);
        producer
    }

    fn call<R: Request>(&mut self, request: &R) -> R::Response {
        let highest = *self.client.versions::<R>().end();
        self.client.call(self.version.min(highest), request)
    }

    fn init(&mut self) -> i16 {
        let request = InitProducerIdRequest::default()
            .with_transactional_id(Some(transactional_id()))
            .with_transaction_timeout_ms(600_000)
            .with_producer_id(self.id)
            .with_producer_epoch(self.epoch);
        let granted = self.call(&request);
        (self.id, self.epoch) = (granted.producer_id, granted.producer_epoch);
        granted.error_code
    }

    fn add_partitions(&mut self, partitions: &[i32]) -> Vec<i16> {
        let topic = AddPartitionsToTxnTopic::default().with_name(name("t"));
        let request = AddPartitionsToTxnRequest::default()
            .with_v3_and_below_transactional_id(transactional_id())
            .with_v3_and_below_producer_id(self.id)
            .with_v3_and_below_producer_epoch(self.epoch)
            .with_v3_and_below_topics(vec![topic.with_partitions(partitions.to_vec())]);
        let topic = self.call(&request).results_by_topic_v3_and_below.remove(0);
        topic.results_by_partition.iter().map(|it| it.partition_error_code).collect()
    }

    fn produce(&mut self, sequence: i32) -> i16 {
        let mut builder = builder(b"a");
        builder.producer(self.id.0, self.epoch, sequence, true);
        let request = produce("t", builder.finish(Compression::None));
        stored(&self.client.call(11, &request.with_transactional_id(Some(transactional_id())))).0
    }

    fn add_offsets(&mut self) -> i16 {
        let request = AddOffsetsToTxnRequest::default()
            .with_transactional_id(transactional_id())
            .with_producer_id(self.id)
            .with_producer_epoch(self.epoch)
            .with_group_id(group());
        self.call(&request).error_code
    }

    fn commit_offset(&mut self, offset: i64) -> i16 {
        let partition = TxnOffsetCommitRequestPartition::default().with_committed_offset(offset);
        let topic = TxnOffsetCommitRequestTopic::default().with_name(name("t"));
        let request = TxnOffsetCommitRequest::default()
            .with_transactional_id(transactional_id())
            .with_producer_id(self.id)
            .with_producer_epoch(self.epoch)
            .with_group_id(group())
            .with_topics(vec![topic.with_partitions(vec![partition])]);
        self.call(&request).topics[0].partitions[0].error_code
    }

    /// Opens a transaction with one record and one offset.
    fn open(&mut self, sequence: i32, offset: i64) {
        assert_eq!(self.add_partitions(&[0]), [0]);
        assert_eq!(
            [self.produce(sequence), self.add_offsets(), self.commit_offset(offset)],
            [0; 3]
        );
    }

    fn end(&mut self, committed: bool) -> i16 {
        let request = EndTxnRequest::default()
            .with_transactional_id(transactional_id())
            .with_producer_id(self.id)
            .with_producer_epoch(self.epoch)
            .with_committed(committed);
        self.call(&request).error_code
    }
}

/// The error code and the group's offset, which both forms of OffsetFetch must agree on.
fn position(client: &mut Client, require_stable: bool) -> (i16, i64) {
    let request = OffsetFetchRequest::default().with_require_stable(require_stable);
    let topic =
        OffsetFetchRequestTopic::default().with_name(name("t")).with_partition_indexes(vec![0]);
    let old =
        client.call(7, &request.clone().with_group_id(group()).with_topics(Some(vec![topic])));
    let topic =
        OffsetFetchRequestTopics::default().with_name(name("t")).with_partition_indexes(vec![0]);
    let wanted =
        OffsetFetchRequestGroup::default().with_group_id(group()).with_topics(Some(vec![topic]));
    let new = client.call(9, &request.with_groups(vec![wanted]));
    let (old, new) = (&old.topics[0].partitions[0], &new.groups[0].topics[0].partitions[0]);
    assert_eq!((old.error_code, old.committed_offset), (new.error_code, new.committed_offset));
    (new.error_code, new.committed_offset)
}

/// No other call of a transaction has more versions than InitProducerId.
fn at_every_version(check: impl Fn(&Server, Producer)) {
    for version in Server::start().connect().versions::<InitProducerIdRequest>() {
        println!("version {version}");
        let server = Server::start();
        check(&server, Producer::start(&server, version));
    }
}

#[test]
fn records_and_offsets_take_effect_only_on_a_commit() {
    at_every_version(|server, mut producer| {
        let (mut client, fetch) = (server.connect(), server.fetch(0).with_isolation_level(1));
        producer.open(0, 1);
        let held = client.fetch(17, &fetch);
        assert_eq!((held.last_stable_offset, held.high_watermark, values(&held).len()), (0, 1, 0));
        assert_eq!(position(&mut client, true), (UnstableOffsetCommit.code(), -1));
        assert_eq!(position(&mut client, false), (0, -1));
        assert_eq!(producer.end(false), 0);
        assert_eq!(position(&mut client, true), (0, -1));

        producer.open(1, 2);
        let ends = [true, true, false].map(|committed| producer.end(committed));
        assert_eq!(ends, [0, 0, InvalidTxnState.code()]);
        assert_eq!(position(&mut client, true), (0, 2));
        for version in client.versions::<FetchRequest>() {
            let fetched = client.fetch(version, &fetch);
            // Two records, and a marker after each.
            assert_eq!((fetched.last_stable_offset, values(&fetched).len()), (4, 4));
            let aborted = fetched.aborted_transactions.unwrap();
            let aborted =
                Vec::from_iter(aborted.iter().map(|it| (it.producer_id, it.first_offset)));
            assert_eq!(aborted, [(producer.id, 0)], "Fetch {version}");
        }
    });
}

#[test]
fn a_replaced_producer_is_fenced_with_a_code_that_its_version_knows() {
    at_every_version(|server, mut old| {
        old.open(0, 1);
        let mut new = Producer::start(server, old.version);
        assert!(new.id == old.id && new.epoch > old.epoch);
        assert_eq!(position(&mut new.client, true), (0, -1));

        let (version, stale) = (old.version, InvalidProducerEpoch.code());
        let fenced_from = |first| if version >= first { ProducerFenced.code() } else { stale };
        assert_eq!(old.add_partitions(&[0]), [fenced_from(2)]);
        assert_eq!([old.add_offsets(), old.end(true)], [fenced_from(2); 2]);
        assert_eq!([old.produce(1), old.commit_offset(1)], [stale; 2]);
        // Before version 3 a producer cannot say who it was.
        if version >= 3 {
            assert_eq!(old.init(), fenced_from(4));
        }
        new.open(0, 1);
        assert_eq!(new.end(true), 0);
    });
}

#[test]
fn one_unknown_partition_adds_none() {
    at_every_version(|_, mut producer| {
        let codes = [OperationNotAttempted.code(), UnknownTopicOrPartition.code()];
        assert_eq!(producer.add_partitions(&[0, 9]), codes);
        assert_eq!(producer.produce(0), InvalidTxnState.code());
    });
}

#[test]
fn an_open_transaction_is_listed_and_described() {
    at_every_version(|_, mut producer| {
        producer.open(0, 1);
        for (state, count) in [("Ongoing", 1), ("CompleteCommit", 0)] {
            let list = ListTransactionsRequest::default().with_state_filters(vec![state.into()]);
            assert_eq!(producer.call(&list).transaction_states.len(), count);
        }
        let ids = vec![transactional_id(), TransactionalId("missing".into())];
        let request = DescribeTransactionsRequest::default().with_transactional_ids(ids);
        let found = producer.call(&request).transaction_states;
        assert_eq!((&*found[0].transaction_state, found[0].producer_id), ("Ongoing", producer.id));
        assert_eq!(found[1].error_code, TransactionalIdNotFound.code());

        let topic = TopicRequest::default().with_name(name("t")).with_partition_indexes(vec![0]);
        let found = producer.call(&DescribeProducersRequest::default().with_topics(vec![topic]));
        let active = &found.topics[0].partitions[0].active_producers[0];
        assert_eq!((active.producer_id, active.current_txn_start_offset), (producer.id, 0));
    });
}
