//! `lowwater retention`: the broker's explanation, in words for a person on call.

mod groups;
mod pause;
mod reasons;
mod words;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use clap::builder::NonEmptyStringValueParser as Name;
use lowwater_api::Explanation;
use lowwater_api::requests::Preview;
use lowwater_retention::units::format_bytes;
use ureq::http::Method;

use crate::setting::{Assignment, changes, parse_assignment};
use crate::shell::Commands;
use groups::Group;
use lowwater_client::{Client, topic_path};
use lowwater_command::Result;
use lowwater_command::output::{Style, count, print, print_table};

const EXAMPLES: &str = "\
Examples:
  lowwater retention orders
  lowwater retention orders --preview retention.ms=1d --preview retention.consumers=ignore
  lowwater retention orders --run
  lowwater retention --resume";

const SHOWN_PARTITIONS: usize = 10;
const SHOWN_REASONS: usize = 12;
const SHOWN_GROUPS: usize = 5;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[arg(value_parser = Name::new(), required_unless_present = "switch")]
    topic: Option<String>,
    /// Explain as if this setting were changed, and change nothing; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_assignment)]
    preview: Vec<Assignment>,
    /// Apply retention and compaction now, and explain what is left
    #[arg(long, conflicts_with = "preview")]
    run: bool,
    /// List every partition and group, not only those that matter most
    #[arg(short, long)]
    all: bool,
    /// Stop removing and compacting data on all topics, until --resume
    #[arg(long, group = "switch", conflicts_with_all = ["topic", "preview", "run", "all"])]
    pause: bool,
    /// End the pause on all topics, such as the one after a restore
    #[arg(long, group = "switch", conflicts_with_all = ["topic", "preview", "run", "all"])]
    resume: bool,
}

pub fn run(args: Args, client: &Client, style: Style) -> Result<()> {
    let Some(topic) = &args.topic else { return pause::set(args.pause, client, style) };
    let path = format!("{}/retention", topic_path(topic));
    let mut before = None;
    let reply = if args.run {
        before = Some(client.get(&path)?.parse::<Explanation>()?.total(|it| it.bytes));
        client.run_retention(&topic_path(topic))?
    } else if args.preview.is_empty() {
        client.get(&path)?
    } else {
        let body = Preview { config: Some(changes(args.preview.clone(), Vec::new())) };
        client.send_json(Method::POST, &format!("{path}/preview"), &body)?
    };
    if style == Style::Json {
        return reply.print();
    }
    let page = Page { explanation: reply.parse()?, commands: Commands::new(client.url()), args };
    if let Some(before) = before {
        let [before, after] = [before, page.explanation.total(|it| it.bytes)].map(format_bytes);
        print(&format!("Retention has run: {before} before, {after} now.\n"))?;
    } else if !page.args.preview.is_empty() {
        print("This is a preview. Nothing has been changed.\n")?;
    }
    if page.explanation.paused {
        print(&format!("{}\n", pause::PAUSED))?;
    }
    page.print_totals()?;
    page.print_partitions()?;
    page.print_reasons()?;
    page.print_groups()?;
    page.print_next_steps()
}

struct Page {
    explanation: Explanation,
    commands: Commands,
    args: Args,
}

impl Page {
    /// Cuts a list short unless all was asked for, and gives the line that says so.
    fn shorten<T>(&self, items: &mut Vec<T>, most: usize, noun: &str) -> Option<String> {
        let more = items.len().checked_sub(most).filter(|more| *more > 0 && !self.args.all)?;
        items.truncate(most);
        Some(format!("... and {}; --all lists them.", count(more as u64, &format!("more {noun}"))))
    }

    fn print_totals(&self) -> Result<()> {
        let Explanation { topic, config, partitions, .. } = &self.explanation;
        let size = format_bytes(self.explanation.total(|it| it.bytes));
        let spread = count(partitions.len() as u64, "partition");
        print(&format!("Topic {topic} keeps {size} in {spread}."))?;
        if let Some(oldest) = partitions.iter().filter_map(|it| it.oldest_appended_at).min() {
            print(&format!("Oldest:    appended {}", words::moment(oldest)))?;
        }
        print(&format!("Policy:    {}", reasons::policy(config)))?;
        print(&format!("Hard caps: {}", reasons::hard_caps(config)))?;
        if partitions.iter().any(|it| it.wanted.is_some() || it.is_due()) {
            let due = format_bytes(self.explanation.total(|it| it.reclaimable_bytes));
            let held = format_bytes(self.explanation.total(|it| it.held_bytes));
            let check = words::next_check(&self.explanation);
            print(&format!("To remove: {due} at {check}, and {held} that groups hold"))?;
        }
        print("")
    }

    fn print_partitions(&self) -> Result<()> {
        let mut shown = Vec::from_iter(&self.explanation.partitions);
        shown.sort_by_key(|it| {
            Reverse((it.held_bytes, it.held_by.is_some(), it.reclaimable_bytes, it.bytes))
        });
        let more = self.shorten(&mut shown, SHOWN_PARTITIONS, "partition");
        shown.sort_by_key(|it| it.partition);
        let rows = shown.into_iter().map(|it| {
            let wanted = it.wanted.as_ref().map(|cut| format!("below {} ({})", cut.offset, cut.by));
            [
                it.partition.to_string(),
                it.low_water_mark.to_string(),
                it.high_water_mark.to_string(),
                format_bytes(it.bytes),
                format_bytes(it.reclaimable_bytes),
                format_bytes(it.held_bytes),
                wanted.unwrap_or("nothing".into()),
                it.held_by.as_ref().map_or("-".into(), |hold| {
                    hold.group().map_or("a transaction".into(), |group| format!("{group:?}"))
                }),
            ]
        });
        let header =
            ["PARTITION", "LOW", "HIGH", "SIZE", "DUE", "HELD", "POLICY REMOVES", "HELD BY"];
        print_table(header, rows)?;
        more.map_or(Ok(()), |more| print(&more))
    }

    fn print_reasons(&self) -> Result<()> {
        let mut places = BTreeMap::<String, Vec<u32>>::new();
        for partition in &self.explanation.partitions {
            for reason in reasons::of(partition, &self.explanation) {
                places.entry(reason).or_default().push(partition.partition);
            }
        }
        let mut reasons = Vec::from_iter(places);
        reasons.sort_by_key(|(_, partitions)| Reverse(partitions.len()));
        let more = self.shorten(&mut reasons, SHOWN_REASONS, "reason");
        let lines = reasons.iter().map(|(why, at)| format!("{why}, in {}.", words::partitions(at)));
        print_paragraph(lines.chain(more).collect())
    }

    fn print_groups(&self) -> Result<()> {
        let (all, config) = (&self.explanation, &self.explanation.config);
        let list = |mut groups: Vec<Group>, describe: &dyn Fn(&Group) -> Vec<String>| {
            let more = self.shorten(&mut groups, SHOWN_GROUPS, "group");
            print_paragraph(groups.iter().flat_map(describe).chain(more).collect())
        };
        let losers = groups::select(all, |_, it| it.would_lose > 0);
        list(losers, &|group| group.coming_loss(words::next_check(all)))?;
        let holders = groups::select(all, |partition, it| partition.waits_for(it, config));
        list(holders, &|group| group.hold(all, &self.commands))?;
        list(groups::select(all, |_, it| it.lost > 0), &|group| group.loss())?;
        let exposed = groups::select(all, |partition, it| {
            it.lag > 0 && !it.is_holding() && !partition.waits_for(it, config)
        });
        list(exposed, &|group| group.exposure())
    }

    fn print_next_steps(&self) -> Result<()> {
        let Explanation { topic, paused, config, partitions } = &self.explanation;
        let mut lines = Vec::new();
        let mut offer = |purpose: &str, command: &str, operands: &[&str], options: &str| {
            lines.push(purpose.to_owned());
            lines.push(format!("  {}", self.commands.line(command, operands, options)));
        };
        if !self.args.preview.is_empty() {
            let changes = self.args.preview.iter().map(|(name, value)| format!("{name}={value}"));
            let changes = Vec::from_iter(changes);
            let operands = Vec::from_iter([topic].into_iter().chain(&changes).map(String::as_str));
            offer("To make this change:", "topic set", &operands, "");
            return print_paragraph(lines);
        }
        let held = partitions.iter().filter(|it| it.held_by.is_some());
        let worst = held.max_by_key(|it| it.held_bytes);
        if let Some((number, cut)) = worst.and_then(|it| Some((it.partition, it.wanted.as_ref()?)))
        {
            let purpose =
                format!("To remove what is held in partition {number}, though groups lose it:");
            let options = format!("--partition {number} --before {} --force", cut.offset);
            offer(&purpose, "topic trim", &[topic], &options);
        }
        let is_waiting = |it: &lowwater_api::PartitionExplanation| {
            let is_dirty = it
                .compaction
                .as_ref()
                .is_some_and(|status| status.clean_until < it.high_water_mark);
            it.is_due() || is_dirty || it.groups.iter().any(|group| it.waits_for(group, config))
        };
        if *paused {
            offer(pause::TO_RESUME, "retention", &[], "--resume");
        } else if partitions.iter().any(is_waiting) {
            offer(
                "To free what nobody holds, ahead of the next check:",
                "retention",
                &[topic],
                "--run",
            );
        } else if config.deletes() && self.explanation.total(|it| it.bytes) > 0 {
            let purpose = "To see what another limit would remove, for example:";
            offer(purpose, "retention", &[topic], "--preview retention.ms=1h");
        }
        print_paragraph(lines)
    }
}

fn print_paragraph(lines: Vec<String>) -> Result<()> {
    if lines.is_empty() { Ok(()) } else { print(&format!("\n{}", lines.join("\n"))) }
}
