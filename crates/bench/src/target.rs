//! The brokers under load, and the topics that a run makes on them.

use std::time::Duration;

use lowwater_client::{Client, topic_path};
use lowwater_command::{Result, failure, output};
use serde_json::{Value, json};
use ureq::http::Method;

use super::driver::{Driver, Http, Kafka, KafkaAdmin, Nats, Protocol, Redis};
use super::report::Sample;
use super::workload::{HOUSEKEEPING, RETENTION, Shape, Workload};
use super::{load, paced};

const GREETING_WAIT: Duration = Duration::from_secs(3);

/// A lowwater broker. Topics are made over HTTP, whatever the load's protocol.
pub struct Target<'a> {
    pub client: &'a Client,
    /// The same broker's Kafka listener.
    pub kafka: String,
}

/// Another broker, by its address.
pub enum Peer {
    Redis(String),
    Nats(String),
    Kafka(String),
}

async fn measure(driver: &impl Driver, shape: &Shape, duration: Duration) -> Result<Sample> {
    let workload = Workload::new(shape.clone());
    let outcome = match shape.rate {
        None => load::run(driver, &workload, duration).await?,
        Some(rate) => paced::run(driver, &workload, rate, duration).await?,
    };
    Ok(Sample::new(shape, &outcome))
}

fn settings(shape: &Shape) -> &'static [(&'static str, &'static str)] {
    if shape.keeps_house { &HOUSEKEEPING } else { &[] }
}

fn scratch_name() -> String {
    format!("bench-{:08x}", fastrand::u32(..))
}

impl Target<'_> {
    /// One run, on a topic of its own.
    pub async fn run(&self, shape: &Shape, duration: Duration) -> Result<Sample> {
        let (client, is_idempotent) = (self.client, shape.idempotent);
        let config = settings(shape).iter().copied().chain([("durability", &*shape.durability)]);
        let topic = ScratchTopic::create(client, shape.partitions, config.collect())?;
        let sample = match shape.protocol {
            Protocol::Http => {
                let driver = Http { client, topic_path: &topic.path, is_idempotent };
                measure(&driver, shape, duration).await
            }
            Protocol::Kafka if client.url().is_tls || client.authorization().is_some() => {
                Err(failure!(
                    "bench speaks Kafka with neither TLS nor SASL; measure a broker that has no \
                     --tls-cert and no admin token, and give no --token"
                ))
            }
            Protocol::Kafka => {
                let address = &kafka_leader(client, &topic)?.unwrap_or_else(|| self.kafka.clone());
                let driver = Kafka { address, topic: &topic.name, is_idempotent };
                measure(&driver, shape, duration).await
            }
        }?;
        if shape.keeps_house && duration >= 2 * RETENTION {
            check_house_was_kept(client, &topic)?;
        }
        Ok(sample)
    }
}

/// In a cluster, the Kafka listener of the node that leads the topic.
fn kafka_leader(client: &Client, topic: &ScratchTopic<'_>) -> Result<Option<String>> {
    let described: Value = client.get(&topic.path)?.parse()?;
    let mut leaders =
        described["partitions"].as_array().into_iter().flatten().map(|it| &it["leader"]);
    let Some(leader) = leaders.next().filter(|leader| leader.is_u64()) else { return Ok(None) };
    if leaders.any(|other| other != leader) {
        return Err(failure!(
            "bench speaks Kafka to one node, and several lead these partitions; use one \
             partition, or --protocol http"
        ));
    }
    let cluster: Value = client.get("/v1/cluster")?.parse()?;
    let node = cluster["nodes"].as_array().into_iter().flatten().find(|node| node["id"] == *leader);
    Ok(node.and_then(|node| node["kafka"].as_str()).map(str::to_owned))
}

/// Retention must have moved the mark, and compaction must have left gaps above it.
fn check_house_was_kept(client: &Client, topic: &ScratchTopic<'_>) -> Result<()> {
    const RECORDS: u64 = 500;
    let path = format!("{}/partitions/0/records?max_records={RECORDS}", topic.path);
    let page: Value = client.get(&path)?.parse()?;
    match (page["low_water_mark"].as_u64(), page["next_offset"].as_u64()) {
        (Some(low @ 1..), Some(next)) if next > low + RECORDS => Ok(()),
        _ => Err(failure!(
            "retention or compaction did not run, so the latency would flatter the broker; \
             check log.retention.check.interval.ms"
        )),
    }
}

impl Peer {
    /// What it is, as far as it says.
    pub async fn describe(&self) -> Result<String> {
        let (topic, shape) = ("", &Shape::default());
        let described = async {
            match self {
                Self::Redis(address) => Redis { address, topic, shape }.describe().await,
                Self::Nats(address) => Nats { address, topic, shape }.describe().await,
                Self::Kafka(address) => {
                    KafkaAdmin::find(address).await.map(|_| "Kafka, its own settings".to_owned())
                }
            }
        };
        let (option, address) = match self {
            Self::Redis(address) => ("--redis", address),
            Self::Nats(address) => ("--nats", address),
            Self::Kafka(address) => ("--other-kafka", address),
        };
        let silence = |_| failure!("{address} does not answer as it should; check {option}");
        tokio::time::timeout(GREETING_WAIT, described).await.map_err(silence)?
    }

    /// One run, on a topic of its own.
    pub async fn run(&self, shape: &Shape, duration: Duration) -> Result<Sample> {
        let topic = &scratch_name();
        let (sample, deleted) = match self {
            Self::Redis(address) => {
                let driver = Redis { address, topic, shape };
                (measure(&driver, shape, duration).await, driver.delete().await)
            }
            Self::Nats(address) => {
                let driver = Nats { address, topic, shape };
                let leader = driver.create().await?;
                let driver = Nats { address: leader.as_ref().unwrap_or(address), ..driver };
                (measure(&driver, shape, duration).await, driver.delete().await)
            }
            Self::Kafka(address) => {
                let admin = KafkaAdmin::find(address).await?;
                let config = [settings(shape), &[("min.insync.replicas", "1")]].concat();
                admin.create(topic, shape.partitions, &config).await?;
                let driver = Kafka { address: &admin.address, topic, is_idempotent: false };
                (measure(&driver, shape, duration).await, admin.delete(topic).await)
            }
        };
        sample.and_then(|sample| deleted.map(|()| sample))
    }
}

/// A topic that is deleted however its run ends.
pub struct ScratchTopic<'a> {
    client: &'a Client,
    name: String,
    pub path: String,
}

impl<'a> ScratchTopic<'a> {
    pub fn create(client: &'a Client, partitions: u32, config: Value) -> Result<Self> {
        let name = scratch_name();
        let path = topic_path(&name);
        let body = json!({ "partitions": partitions, "config": config });
        client.send_json(Method::PUT, &path, &body)?;
        Ok(Self { client, name, path })
    }
}

impl Drop for ScratchTopic<'_> {
    fn drop(&mut self) {
        if self.client.delete(&self.path).is_err() {
            let name = &self.name;
            output::note(&format!("A topic is left over: run `lowwater topic delete {name}`."));
        }
    }
}
