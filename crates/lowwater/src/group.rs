//! `lowwater group`.

use std::collections::BTreeSet;

use clap::builder::NonEmptyStringValueParser as Name;
use serde::Deserialize;
use serde_json::{Value, json};
use ureq::http::Method;

use crate::client::{Client, Group, encode, group_path};
use crate::error::{Result, failure};
use crate::output::{self, Style, print_table};
use crate::position::Position;

const EXAMPLES: &str = "\
Examples:
  lowwater group list
  lowwater group describe billing
  lowwater group reset billing --topic orders --to earliest
  lowwater group reset billing --topic orders --to 2026-01-31T09:00:00Z
  lowwater group reset billing --topic orders --partition 2 --to 1500
  lowwater group delete billing --topic orders";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the groups, with their topics and total lag
    List,
    /// Show a group's offset and lag on each partition, and its Kafka members
    Describe {
        #[arg(value_parser = Name::new())]
        group: String,
    },
    /// Move a group's offsets on one topic
    #[command(after_help = EXAMPLES)]
    Reset {
        #[arg(value_parser = Name::new())]
        group: String,
        /// The topic
        #[arg(short, long, value_parser = Name::new())]
        topic: String,
        /// earliest, latest, a time ('2026-01-31 09:00') or an age ('15m ago'), for every partition;
        /// or an offset (42) or a count from the end (-10), for one
        #[arg(long, value_name = "POSITION", allow_negative_numbers = true)]
        to: Position,
        /// The partition that an offset or a count is for
        #[arg(short, long, value_name = "N")]
        partition: Option<u32>,
    },
    /// Forget a group, or its offsets on one topic
    Delete {
        #[arg(value_parser = Name::new())]
        group: String,
        /// Forget only this topic
        #[arg(short, long, value_parser = Name::new())]
        topic: Option<String>,
    },
}

pub fn run(args: Args, client: &Client, style: Style) -> Result<()> {
    match args.command {
        Command::List => list(client, style),
        Command::Describe { group } => describe(client, &group, style),
        Command::Reset { group, topic, to, partition } => {
            let (action, body) = reset_request(client, &topic, to, partition)?;
            client.send_json(Method::POST, &group_path(&group, &format!("/{action}")), &body)?;
            describe(client, &group, style)
        }
        Command::Delete { group, topic: None } => {
            client.delete(&group_path(&group, ""))?;
            style.report(&format!("Deleted group {group:?}."), &json!({ "deleted": group }))
        }
        Command::Delete { group, topic: Some(topic) } => {
            client.delete(&group_path(&group, &format!("/topics/{}", encode(&topic))))?;
            let sentence = format!("Deleted the offsets of group {group:?} on topic {topic}.");
            style.report(&sentence, &json!({ "deleted": group, "topic": topic }))
        }
    }
}

/// The route and the body that move a group: a reset of the topic, or a commit on one partition.
fn reset_request(
    client: &Client,
    topic: &str,
    to: Position,
    partition: Option<u32>,
) -> Result<(&'static str, Value)> {
    let reset = |to: Value| match partition {
        None => Ok(("reset", json!({ "topic": topic, "to": to }))),
        Some(_) => Err(failure!("with --partition, --to takes an offset or a count from the end")),
    };
    let commit = |offset: &dyn Fn(u32) -> Result<u64>| {
        let described = client.topic(topic)?;
        let it = described.one_partition(partition, "an offset")?;
        let offset = offset(it.partition)?;
        let commit = json!({ "topic": topic, "partition": it.partition, "offset": offset });
        Ok(("offsets", json!({ "offsets": [commit] })))
    };
    match to {
        Position::Earliest => reset("earliest".into()),
        Position::Latest => reset("latest".into()),
        Position::Time(millis) => reset(millis.into()),
        Position::Offset(offset) => commit(&|_| Ok(offset)),
        Position::Back(_) => commit(&|partition| client.locate(topic, partition, to)),
    }
}

fn list(client: &Client, style: Style) -> Result<()> {
    #[derive(Deserialize)]
    struct List {
        groups: Vec<Group>,
    }
    let reply = client.get("/v1/groups")?;
    if style == Style::Json {
        return reply.print();
    }
    let List { groups } = reply.parse()?;
    if groups.is_empty() {
        output::note("There are no groups. A group appears when it first subscribes or commits.");
        return Ok(());
    }
    let rows = groups.into_iter().map(|Group { name, offsets, .. }| {
        let topics: BTreeSet<&str> = offsets.iter().map(|it| it.topic.as_str()).collect();
        let lag: u64 = offsets.iter().map(|it| it.lag).sum();
        [name, Vec::from_iter(topics).join(", "), lag.to_string()]
    });
    print_table(["GROUP", "TOPICS", "LAG"], rows)
}

fn describe(client: &Client, group: &str, style: Style) -> Result<()> {
    let reply = client.get(&group_path(group, ""))?;
    if style == Style::Json {
        return reply.print();
    }
    let Group { state, members, offsets, .. } = reply.parse()?;
    let rows = offsets.into_iter().map(|it| {
        let [partition, lag, lost] =
            [it.partition.into(), it.lag, it.lost].map(|it| it.to_string());
        let offset = if it.committed { it.offset.to_string() } else { "-".into() };
        [it.topic, partition, offset, lag, lost]
    });
    print_table(["TOPIC", "PARTITION", "OFFSET", "LAG", "LOST"], rows)?;
    // A group that is read over HTTP never has members, and "empty" would suggest that it is unused.
    if members.is_empty() {
        return Ok(());
    }
    output::print("")?;
    let rows = members.into_iter().map(|it| {
        let instance = it.instance_id.unwrap_or_else(|| "-".into());
        [state.clone(), it.id, instance, it.client_id, it.host]
    });
    print_table(["GROUP STATE", "MEMBER", "INSTANCE", "CLIENT", "HOST"], rows)
}
