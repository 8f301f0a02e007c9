//! Pausing and resuming retention on all topics.

use serde_json::json;
use ureq::http::Method;

use crate::shell::Commands;
use lowwater_client::Client;
use lowwater_command::Result;
use lowwater_command::output::{Style, print};

pub const PAUSED: &str =
    "Retention is paused on all topics: nothing is removed or compacted, and no group goes idle.";
pub const TO_RESUME: &str = "To resume it, which removes what is due in every topic:";

pub fn set(is_paused: bool, client: &Client, style: Style) -> Result<()> {
    let path = if is_paused { "/v1/retention/pause" } else { "/v1/retention/resume" };
    let reply = client.send_json(Method::POST, path, &json!({}))?;
    if style == Style::Json {
        reply.print()
    } else if is_paused {
        let resume = Commands::new(client.url()).line("retention", &[], "--resume");
        print(&format!("{PAUSED}\n{TO_RESUME}\n  {resume}"))
    } else {
        print("Retention is running on all topics. The next check removes what is due.")
    }
}
