//! `lowwater group`.

use std::collections::BTreeSet;

use clap::builder::NonEmptyStringValueParser as Name;
use lowwater_api::{Group, GroupList, requests};
use serde_json::json;
use ureq::http::Method;

use lowwater_client::{Client, Position, Reply, encode, group_path, one_partition};
use lowwater_command::output::{self, Style, print_table};
use lowwater_command::{Result, failure};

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
            reset(client, &group, topic, to, partition)?;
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

/// Moves a group: by a reset of the topic, or by a commit on one partition.
fn reset(
    client: &Client,
    group: &str,
    topic: String,
    to: Position,
    partition: Option<u32>,
) -> Result<Reply> {
    if let Some(start) = to.in_every_partition() {
        if partition.is_some() {
            return Err(failure!("with --partition, --to takes an offset or a count from the end"));
        }
        return client.send_json(
            Method::POST,
            &group_path(group, "/reset"),
            &requests::Reset { topic, to: start },
        );
    }
    let partition = one_partition(&client.topic(&topic)?, partition, "an offset")?.partition;
    let offset = match to {
        Position::Offset(offset) => offset,
        _ => client.locate(&topic, partition, to)?,
    };
    let offsets = vec![requests::Commit { topic, partition, offset, metadata: None }];
    client.send_json(Method::POST, &group_path(group, "/offsets"), &requests::Commits { offsets })
}

fn list(client: &Client, style: Style) -> Result<()> {
    let reply = client.get("/v1/groups")?;
    if style == Style::Json {
        return reply.print();
    }
    let GroupList { groups } = reply.parse()?;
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
        [state.to_string(), it.id, instance, it.client_id, it.host]
    });
    print_table(["GROUP STATE", "MEMBER", "INSTANCE", "CLIENT", "HOST"], rows)
}
