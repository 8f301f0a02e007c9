//! `lowwater health`: a readiness check that needs no curl, for containers.

use std::time::Duration;

use serde_json::json;

use lowwater_client::Client;
use lowwater_command::Result;
use lowwater_command::output::Style;

pub const EXAMPLES: &str = "\
Examples:
  lowwater health
  until lowwater health --url localhost:9000; do sleep 1; done";

const PATIENCE: Duration = Duration::from_secs(3);

pub fn run(client: &Client, style: Style) -> Result<()> {
    client.with_timeout(PATIENCE).get("/readyz")?;
    style.report("ready", &json!({ "ready": true }))
}
