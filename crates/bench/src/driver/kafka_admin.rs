//! Makes and deletes a topic on a broker that speaks only Kafka's protocol.

use std::time::{Duration, Instant};

use bytes::{Buf, BufMut};
use lowwater_command::{Result, failure};

use super::kafka::{Api, Connection, Parsed, TIMEOUT_MS, put_string, read_string};
use super::{Driver, Kafka, Reader};

const METADATA: Api = (3, 4);
const CREATE_TOPICS: Api = (19, 2);
const DELETE_TOPICS: Api = (20, 1);
const LEADER_WAIT: Duration = Duration::from_secs(60);

/// One node of a cluster. Every partition is put on it, with one replica.
pub struct KafkaAdmin {
    node_id: i32,
    pub address: String,
}

impl KafkaAdmin {
    /// The node that advertises `address`, or else the first that it names.
    pub async fn find(address: &str) -> Result<Self> {
        let mut connection = Connection::open(address).await?;
        let request = connection.begin(METADATA);
        request.put_i32(0); // No topics.
        request.put_u8(0); // And none is to be made.
        let nodes = connection.call(read_nodes).await?;
        let node = nodes.into_iter().min_by_key(|node| node.address != address);
        node.ok_or_else(|| failure!("the broker at {address} names no node; look at its log"))
    }

    /// Returns once every partition can be read.
    pub async fn create(
        &self,
        topic: &str,
        partitions: u32,
        config: &[(&str, &str)],
    ) -> Result<()> {
        let mut connection = Connection::open(&self.address).await?;
        let request = connection.begin(CREATE_TOPICS);
        request.put_i32(1); // One topic.
        put_string(request, topic);
        request.put_i32(-1); // The assignment gives the number of partitions,
        request.put_i16(-1); // and that of replicas.
        request.put_u32(partitions);
        for partition in 0..partitions {
            request.put_u32(partition);
            request.put_i32(1);
            request.put_i32(self.node_id);
        }
        request.put_u32(config.len() as u32);
        config
            .iter()
            .flat_map(|(name, value)| [name, value])
            .for_each(|it| put_string(request, it));
        request.put_i32(TIMEOUT_MS);
        request.put_u8(0); // Not only a check.
        connection.call(read_topic_result).await?;

        let driver = Kafka { address: &self.address, topic, is_idempotent: false };
        let deadline = Instant::now() + LEADER_WAIT;
        for partition in 0..partitions {
            let mut reader = driver.reader(partition, false).await?;
            while let Err(error) = reader.read(|_| ()).await {
                if Instant::now() > deadline {
                    return Err(error);
                }
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
        Ok(())
    }

    pub async fn delete(&self, topic: &str) -> Result<()> {
        let mut connection = Connection::open(&self.address).await?;
        let request = connection.begin(DELETE_TOPICS);
        request.put_i32(1); // One topic.
        put_string(request, topic);
        request.put_i32(TIMEOUT_MS);
        connection.call(read_topic_result).await
    }
}

fn read_nodes(mut body: &[u8]) -> Parsed<Vec<KafkaAdmin>> {
    let (_throttle_ms, mut nodes) = (body.try_get_i32()?, Vec::new());
    for _ in 0..body.try_get_i32()? {
        let (node_id, host) = (body.try_get_i32()?, read_string(&mut body)?);
        let (port, _rack) = (body.try_get_i32()?, read_string(&mut body)?);
        let address = match String::from_utf8_lossy(host) {
            host if host.contains(':') => format!("[{host}]:{port}"),
            host => format!("{host}:{port}"),
        };
        nodes.push(KafkaAdmin { node_id, address });
    }
    Ok((0, nodes))
}

fn read_topic_result(mut body: &[u8]) -> Parsed<()> {
    let (_throttle_ms, _topics) = (body.try_get_i32()?, body.try_get_i32()?);
    let _name = read_string(&mut body)?;
    Ok((body.try_get_i16()?, ()))
}
