//! A broker that serves both protocols, and a small Kafka client.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::fetch_response::PartitionData;
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};
use kafka_protocol::messages::*;
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion, Request};
use lowwater_broker::{Broker, Settings, Timestamp};
use lowwater_kafka::Options;
use lowwater_record::{BatchBuilder, Compression};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::sync::oneshot;
use uuid::Uuid;

pub const PATIENCE: Duration = Duration::from_secs(30);

pub struct Server {
    pub broker: Broker,
    pub address: SocketAddr,
    pub url: String,
    /// Dropping it begins a shutdown.
    pub running: Option<oneshot::Sender<()>>,
    pub runtime: Runtime,
    _directory: TempDir,
}

impl Server {
    pub fn start() -> Self {
        Self::start_with(Options::default())
    }

    /// It has the topic "t", with one partition.
    pub fn start_with(options: Options) -> Self {
        Self::start_as(options, Settings::default())
    }

    pub fn start_as(options: Options, settings: Settings) -> Self {
        let (runtime, directory) = (Runtime::new().unwrap(), TempDir::new().unwrap());
        let broker = runtime.block_on(Broker::open(directory.path(), settings)).unwrap();
        runtime.block_on(broker.producer().topic_on_demand("t")).unwrap();
        let [kafka, http] =
            [(); 2].map(|()| runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap());
        let address = kafka.local_addr().unwrap();
        let url = format!("http://{}/v1/topics", http.local_addr().unwrap());
        let (running, stopped) = oneshot::channel();
        let shutdown = async { _ = stopped.await };
        runtime.spawn(lowwater_kafka::serve(broker.clone(), vec![kafka], options, shutdown));
        let never = std::future::pending();
        runtime.spawn(lowwater_http::serve(broker.clone(), vec![http], Default::default(), never));
        Self { broker, address, url, running: Some(running), runtime, _directory: directory }
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address)
    }

    /// A fetch of partition 0 of "t" that does not wait.
    pub fn fetch(&self, offset: i64) -> FetchRequest {
        let partition =
            FetchPartition::default().with_fetch_offset(offset).with_partition_max_bytes(1 << 26);
        let topic = FetchTopic::default()
            .with_topic(name("t"))
            .with_topic_id(Uuid::from_u128(self.broker.topics().get("t").unwrap().id().0))
            .with_partitions(vec![partition]);
        FetchRequest::default().with_min_bytes(1).with_topics(vec![topic])
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.runtime.block_on(self.broker.close());
    }
}

pub struct Client {
    pub stream: TcpStream,
    sent: i32,
    pub answered: i32,
}

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream, sent: 0, answered: 0 }
    }

    pub fn frame<R: Request>(&mut self, version: i16, request: &R) -> Vec<u8> {
        self.sent += 1;
        let header = RequestHeader::default()
            .with_request_api_key(R::KEY)
            .with_request_api_version(version)
            .with_correlation_id(self.sent);
        let mut bytes = Vec::new();
        header.encode(&mut bytes, R::header_version(version)).unwrap();
        request.encode(&mut bytes, version).unwrap();
        framed(&bytes)
    }

    pub fn send<R: Request>(&mut self, version: i16, request: &R) {
        let frame = self.frame(version, request);
        self.stream.write_all(&frame).unwrap();
    }

    pub fn receive_bytes(&mut self) -> Bytes {
        let mut length = [0; 4];
        self.stream.read_exact(&mut length).unwrap();
        let mut bytes = vec![0; u32::from_be_bytes(length) as usize];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes.into()
    }

    /// The next reply, which must be to the oldest request.
    pub fn receive<R: Decodable + HeaderVersion>(&mut self, version: i16) -> R {
        let mut bytes = self.receive_bytes();
        let header = ResponseHeader::decode(&mut bytes, R::header_version(version)).unwrap();
        self.answered += 1;
        assert_eq!(header.correlation_id, self.answered);
        let response = R::decode(&mut bytes, version).unwrap();
        assert!(bytes.is_empty());
        response
    }

    pub fn call<R: Request>(&mut self, version: i16, request: &R) -> R::Response {
        self.send(version, request);
        self.receive(version)
    }

    /// The versions that the broker advertises and the library can write.
    pub fn versions<R: Request>(&mut self) -> RangeInclusive<i16> {
        let calls = self.call(0, &ApiVersionsRequest::default()).api_keys;
        let call = calls.iter().find(|call| call.api_key == R::KEY).unwrap();
        call.min_version.max(R::VERSIONS.min)..=call.max_version
    }

    /// Produces to partition 0, and gives the error code and the offset.
    pub fn produce(&mut self, topic: &str, batch: impl Into<Bytes>) -> (i16, i64) {
        stored(&self.call(11, &produce(topic, batch)))
    }

    pub fn fetch(&mut self, version: i16, request: &FetchRequest) -> PartitionData {
        self.call(version, request).responses.remove(0).partitions.remove(0)
    }

    /// Waits for a reply, or for the server to hang up.
    pub fn has_reply(&mut self) -> bool {
        self.stream.peek(&mut [0]).unwrap() > 0
    }

    pub fn is_closed(&mut self) -> bool {
        let read = self.stream.read(&mut [0]).map_err(|error| error.kind());
        matches!(read, Ok(0) | Err(std::io::ErrorKind::ConnectionReset))
    }
}

pub fn framed(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

pub fn name(topic: &str) -> TopicName {
    TopicName(topic.to_owned().into())
}

pub fn builder(value: &[u8]) -> BatchBuilder {
    let mut builder = BatchBuilder::with_capacity(0);
    builder.push(Timestamp(1000), Some(b"k"), Some(value), &[]);
    builder
}

pub fn batch(value: &[u8]) -> BytesMut {
    builder(value).finish(Compression::None)
}

pub fn produce(topic: &str, batch: impl Into<Bytes>) -> ProduceRequest {
    let partition = PartitionProduceData::default().with_records(Some(batch.into()));
    let topic = TopicProduceData::default().with_name(name(topic));
    ProduceRequest::default()
        .with_acks(-1)
        .with_topic_data(vec![topic.with_partition_data(vec![partition])])
}

pub fn stored(response: &ProduceResponse) -> (i16, i64) {
    let partition = &response.responses[0].partition_responses[0];
    (partition.error_code, partition.base_offset)
}

pub fn values(fetched: &PartitionData) -> Vec<Vec<u8>> {
    let mut values = Vec::new();
    for batch in lowwater_record::batches(fetched.records.as_ref().unwrap()) {
        let records = batch.unwrap().decode(1 << 30).unwrap();
        values.extend(records.iter().map(|record| record.value.unwrap().to_vec()));
    }
    values
}
