//! The broker under load. Topics are made and read back over HTTP, whatever the load's protocol.

use std::time::Duration;

use serde_json::{Value, json};
use ureq::http::Method;

use super::driver::{Http, Kafka, Protocol};
use super::load;
use super::report::Sample;
use super::workload::{Shape, Workload};
use crate::client::{Client, topic_path};
use crate::error::Result;
use crate::output;

pub struct Target<'a> {
    pub client: &'a Client,
    /// The same broker's Kafka listener.
    pub kafka: String,
}

impl Target<'_> {
    /// One run, on a topic of its own.
    pub async fn run(&self, shape: &Shape, duration: Duration) -> Result<Sample> {
        let (client, is_idempotent) = (self.client, shape.idempotent);
        let config = json!({ "durability": shape.durability });
        let topic = ScratchTopic::create(client, shape.partitions, config)?;
        let workload = Workload::new(shape.clone());
        let outcome = match shape.protocol {
            Protocol::Http => {
                let driver = Http { client, topic_path: &topic.path, is_idempotent };
                load::run(&driver, &workload, duration).await?
            }
            Protocol::Kafka => {
                let driver = Kafka { address: &self.kafka, topic: &topic.name, is_idempotent };
                load::run(&driver, &workload, duration).await?
            }
        };
        workload.read_back(client, &topic.path, &outcome.requests)?;
        Ok(Sample::new(shape, &outcome))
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
        let name = format!("bench-{}-{:016x}", std::process::id(), fastrand::u64(..));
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
