//! `lowwater topic`.

use clap::builder::NonEmptyStringValueParser as Name;
use lowwater_api::requests::{NewTopic, Setting, TopicChanges, Trim};
use lowwater_api::{Topic, TopicList};
use lowwater_retention::units::format_bytes;
use serde_json::json;
use ureq::http::Method;

use crate::setting::{Assignment, changes, parse_assignment, with_unit};
use lowwater_client::{Client, Reply, one_partition, topic_path};
use lowwater_command::output::{self, Style, count, print_table};
use lowwater_command::{Error, Result, failure};

const EXAMPLES: &str = "\
Examples:
  lowwater topic create orders --partitions 3 --set segment.bytes=64MiB
  lowwater topic list
  lowwater topic describe orders --json
  lowwater topic set orders durability=interval flush.ms=200ms
  lowwater topic set orders --partitions 6 --reset durability
  lowwater topic trim orders --partition 0 --before 1500
  lowwater topic delete orders";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Create a topic. It is no error if the same topic is there already
    #[command(after_help = EXAMPLES)]
    Create {
        #[arg(value_parser = Name::new())]
        topic: String,
        /// How many partitions [default: the broker's num.partitions]
        #[arg(short, long, value_name = "N")]
        partitions: Option<u32>,
        /// A topic setting; may be repeated
        #[arg(long, value_name = "NAME=VALUE", value_parser = parse_assignment)]
        set: Vec<Assignment>,
    },
    /// List the topics, with their sizes
    List,
    /// Show a topic's partitions and settings
    Describe {
        #[arg(value_parser = Name::new())]
        topic: String,
    },
    /// Change a topic's settings, or add partitions
    #[command(after_help = EXAMPLES)]
    Set {
        #[arg(value_parser = Name::new())]
        topic: String,
        /// The settings to change
        #[arg(value_name = "NAME=VALUE", value_parser = parse_assignment)]
        #[arg(required_unless_present_any = ["reset", "partitions"])]
        set: Vec<Assignment>,
        /// Put a setting back to the broker's default; may be repeated
        #[arg(long, value_name = "NAME")]
        reset: Vec<String>,
        /// Grow to this many partitions. Keys may then go to other partitions than before
        #[arg(short, long, value_name = "N")]
        partitions: Option<u32>,
        /// Add partitions even to a compacted topic, where a key that moves leaves its old value
        #[arg(long, requires = "partitions")]
        force: bool,
    },
    /// Remove a partition's records below an offset
    #[command(after_help = EXAMPLES)]
    Trim {
        #[arg(value_parser = Name::new())]
        topic: String,
        /// The partition; needed if the topic has several
        #[arg(short, long, value_name = "N")]
        partition: Option<u32>,
        /// The first offset to keep
        #[arg(long, value_name = "OFFSET")]
        before: u64,
        /// Remove records even if a group that holds them has not read them
        #[arg(long)]
        force: bool,
    },
    /// Delete a topic, its records and the offsets committed on it
    Delete {
        #[arg(value_parser = Name::new())]
        topic: String,
    },
}

pub fn run(args: Args, client: &Client, style: Style) -> Result<()> {
    let show = |reply: Reply, as_text: &dyn Fn(&Reply) -> Result<()>| match style {
        Style::Json => reply.print(),
        Style::Text => as_text(&reply),
    };
    match args.command {
        Command::Create { topic, partitions, set } => {
            let config = set.into_iter().map(|(name, value)| (name, Setting::Text(value)));
            let body = NewTopic { partitions, config: Some(config.collect()) };
            show(client.send_json(Method::PUT, &topic_path(&topic), &body)?, &|reply| {
                let partitions =
                    count(reply.parse::<Topic>()?.partitions.len() as u64, "partition");
                output::print(&format!("Topic {topic} is ready, with {partitions}."))
            })
        }
        Command::List => show(client.get("/v1/topics")?, &print_list),
        Command::Describe { topic } => show(client.get(&topic_path(&topic))?, &print_description),
        Command::Set { topic, set, reset, partitions, force } => {
            let changes = changes(set, reset);
            let changed = Vec::from_iter(changes.keys().cloned());
            let body =
                TopicChanges { partitions, config: Some(changes), force: force.then_some(true) };
            let reply = match client.send_json(Method::PATCH, &topic_path(&topic), &body) {
                Err(Error::Refused(problem)) if problem.code == "keys_would_move" => {
                    return Err(failure!(
                        "{}\nNothing was changed. To add them anyway, add --force.",
                        problem.detail
                    ));
                }
                reply => reply?,
            };
            show(reply, &|reply| {
                let mut topic: Topic = reply.parse()?;
                topic.config.retain(|name, _| changed.iter().any(|it| it == name));
                if partitions.is_some() {
                    topic.config.insert("partitions".into(), topic.partitions.len().to_string());
                }
                print_settings(&topic)
            })
        }
        Command::Trim { topic, partition, before, force } => {
            trim(client, &client.topic(&topic)?, partition, before, force, style)
        }
        Command::Delete { topic } => {
            client.delete(&topic_path(&topic))?;
            style.report(&format!("Deleted topic {topic}."), &json!({ "deleted": topic }))
        }
    }
}

fn trim(
    client: &Client,
    topic: &Topic,
    partition: Option<u32>,
    before: u64,
    force: bool,
    style: Style,
) -> Result<()> {
    let old = one_partition(topic, partition, "a trim")?;
    let (name, number) = (&topic.name, old.partition);
    let path = format!("{}/partitions/{number}/trim", topic_path(name));
    let reply = match client.send_json(Method::POST, &path, &Trim { before, force: Some(force) }) {
        Err(Error::Refused(problem)) if problem.code == "held_by_group" => {
            return Err(failure!(
                "{}\nNothing was removed. To trim anyway, add --force.",
                problem.detail
            ));
        }
        reply => reply?,
    };
    if style == Style::Json {
        return reply.print();
    }
    let now = client.topic(name)?;
    let new = one_partition(&now, Some(number), "a trim")?;
    let (low, size) = (new.low_water_mark, format_bytes(new.bytes));
    let starts = if before > old.low_water_mark { "now starts" } else { "already started" };
    output::print(&format!(
        "Partition {number} of topic {name} {starts} at offset {low}, and takes {size}."
    ))
}

fn print_list(reply: &Reply) -> Result<()> {
    let TopicList { topics } = reply.parse()?;
    if topics.is_empty() {
        output::note("There are no topics. Make one with `lowwater topic create NAME`.");
        return Ok(());
    }
    let rows = topics.into_iter().map(|Topic { name, partitions, .. }| {
        let records: u64 = partitions.iter().map(|partition| partition.span()).sum();
        let bytes = partitions.iter().map(|partition| partition.bytes).sum();
        [name, partitions.len().to_string(), records.to_string(), format_bytes(bytes)]
    });
    print_table(["TOPIC", "PARTITIONS", "RECORDS", "SIZE"], rows)
}

fn print_description(reply: &Reply) -> Result<()> {
    let topic: Topic = reply.parse()?;
    output::print(&format!("Topic {} (id {})\n", topic.name, topic.id))?;
    let rows = topic.partitions.iter().map(|partition| {
        [
            partition.partition.to_string(),
            partition.low_water_mark.to_string(),
            partition.high_water_mark.to_string(),
            format_bytes(partition.bytes),
            partition.segments.to_string(),
        ]
    });
    print_table(["PARTITION", "LOW", "HIGH", "SIZE", "SEGMENTS"], rows)?;
    output::print("")?;
    if !topic.damage.is_empty() {
        let rows = topic.damage.iter().map(|it| {
            [
                it.partition.to_string(),
                it.from.to_string(),
                it.resume_at.to_string(),
                it.file.clone(),
            ]
        });
        print_table(["PARTITION", "DAMAGED FROM", "READABLE FROM", "FILE"], rows)?;
        output::print("")?;
    }
    print_settings(&topic)
}

fn print_settings(topic: &Topic) -> Result<()> {
    let rows = topic.config.iter().map(|(name, value)| [name.to_string(), with_unit(name, value)]);
    print_table(["SETTING", "VALUE"], rows)
}
