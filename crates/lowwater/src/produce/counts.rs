//! Asks the broker how many partitions the topics of a copy have.

use std::time::Duration;

use lowwater_broker::{MAX_PARTITIONS, check_topic};
use lowwater_client::{Client, retry, topic_path};
use lowwater_command::{Error, Result, failure};
use serde_json::json;
use ureq::http::Method;

use super::send::may_pass;
use lowwater_ingest::Counts;

pub struct BrokerCounts {
    pub client: Client,
    pub target: String,
    pub retry_for: Duration,
}

impl BrokerCounts {
    fn described(&self, topic: &str) -> Result<Option<u32>> {
        match retry(self.retry_for, may_pass, || self.client.topic(topic)) {
            Ok(topic) => Ok(Some(topic.partitions.len() as u32)),
            Err(error) if matches!(error.status(), Some(403 | 404)) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

impl Counts for BrokerCounts {
    fn of_target(&self) -> Result<u32> {
        if let Some(count) = self.described(&self.target)? {
            return Ok(count);
        }
        // Of a topic that is yet to be made, only the refusal of a record tells. No topic has this
        // partition, so nothing is stored or created.
        let path = format!("{}/records", topic_path(&self.target));
        let record = json!({ "partition": MAX_PARTITIONS, "value": null });
        match retry(self.retry_for, may_pass, || {
            self.client.send_json(Method::POST, &path, &record)
        }) {
            Err(Error::Refused(problem)) if let Some(count @ 1..) = problem.partitions => Ok(count),
            Err(error) => Err(error),
            Ok(_) => Err(failure!("the broker did not say how many partitions the topic gets")),
        }
    }

    fn of_source(&self, topic: &str) -> Result<Option<u32>> {
        // Records under the target's own name come from another broker, or from an earlier topic.
        let is_foreign = topic == self.target || check_topic(topic).is_err();
        if is_foreign { Ok(None) } else { self.described(topic) }
    }
}
