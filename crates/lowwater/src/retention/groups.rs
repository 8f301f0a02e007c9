//! The groups that keep data or have lost some, each summed over its partitions.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use lowwater_command::output::count;
use lowwater_retention::units::format_bytes;

use super::words;
use crate::shell::Commands;
use lowwater_api::{Explanation, GroupExplanation, PartitionExplanation};

/// One group, in the partitions where something is true of it.
pub struct Group<'a> {
    pub name: &'a str,
    places: Vec<(&'a PartitionExplanation, &'a GroupExplanation)>,
}

/// The groups of which `is_chosen` holds somewhere, the worst first.
pub fn select(
    explanation: &Explanation,
    is_chosen: impl Fn(&PartitionExplanation, &GroupExplanation) -> bool,
) -> Vec<Group<'_>> {
    let mut places = BTreeMap::<&str, Vec<_>>::new();
    for partition in &explanation.partitions {
        for reader in partition.groups.iter().filter(|reader| is_chosen(partition, reader)) {
            places.entry(&reader.group).or_default().push((partition, reader));
        }
    }
    let mut groups =
        Vec::from_iter(places.into_iter().map(|(name, places)| Group { name, places }));
    groups.sort_by_cached_key(|it| Reverse((it.held_bytes(), it.sum(|it| it.lost), it.unread())));
    groups
}

impl Group<'_> {
    fn readers(&self) -> impl Iterator<Item = &GroupExplanation> {
        self.places.iter().map(|(_, reader)| *reader)
    }

    fn sum(&self, amount: impl Fn(&GroupExplanation) -> u64) -> u64 {
        self.readers().map(amount).fold(0, u64::saturating_add)
    }

    fn unread(&self) -> u64 {
        self.sum(|reader| reader.lag)
    }

    /// What is held where this group is the furthest behind.
    fn held_bytes(&self) -> u64 {
        let is_slowest = |it: &PartitionExplanation| {
            it.held_by.as_ref().is_some_and(|it| it.group() == Some(self.name))
        };
        self.places.iter().filter(|(it, _)| is_slowest(it)).map(|(it, _)| it.held_bytes).sum()
    }

    fn partitions(&self) -> String {
        words::partitions(&Vec::from_iter(self.places.iter().map(|(it, _)| it.partition)))
    }

    pub fn hold(&self, explanation: &Explanation, commands: &Commands) -> Vec<String> {
        let (name, unread) = (self.name, count(self.unread(), "unread record"));
        let holds = match self.held_bytes() {
            0 => "has".to_owned(),
            bytes => format!("holds {}, and has", format_bytes(bytes)),
        };
        let mut lines = vec![format!("Group {name:?} {holds} {unread} in {}.", self.partitions())];
        if let Some(since) = self.readers().filter_map(|reader| reader.stalled_since).min() {
            let place =
                if self.places.len() > 1 { "Its longest stall is" } else { "It has stood still" };
            lines.push(format!("  {place} since {}.", words::moment(since)));
        }
        lines.push(format!("  {}", self.lapse(explanation.paused)));

        let topic = &explanation.topic;
        let on_topic = format!("--topic{}{topic}", if topic.starts_with('-') { '=' } else { ' ' });
        let skip = commands.line("group reset", &[name], &format!("{on_topic} --to latest"));
        lines.push("  Let it catch up, or skip all that it has not read:".into());
        lines.push(format!("    {skip}"));
        // With no group left, drain would remove nothing.
        let is_alone = self.places.iter().any(|(it, _)| it.counted_groups().count() == 1);
        if !(explanation.config.drains() && is_alone) {
            lines.push("  If it is gone for good, forget its offsets on this topic:".into());
            lines.push(format!("    {}", commands.line("group delete", &[name], &on_topic)));
        }
        lines
    }

    fn lapse(&self, is_paused: bool) -> String {
        let holding = Vec::from_iter(self.readers().filter(|reader| reader.is_holding()));
        let times = || holding.iter().filter_map(|reader| reader.idle_in_ms);
        let when = match (times().min().map(words::span), times().max().map(words::span)) {
            _ if holding.is_empty() => {
                return "It is idle: age and size may pass it, but drain still waits for it."
                    .into();
            }
            (Some(first), Some(last)) if first == last => first,
            (Some(first), Some(last)) => format!("{first} to {last}"),
            _ => return "Its hold never lapses: retention.consumer.idle.ms is -1.".into(),
        };
        let when = if is_paused { format!("{when} after the pause") } else { format!("in {when}") };
        format!("Unless it moves, its hold lapses {when} (retention.consumer.idle.ms).")
    }

    pub fn loss(&self) -> Vec<String> {
        let lost = count(self.sum(|reader| reader.lost), "record");
        vec![format!("Group {:?} has lost {lost} in {}.", self.name, self.partitions())]
    }

    pub fn coming_loss(&self, check: &str) -> Vec<String> {
        let doomed = count(self.sum(|reader| reader.would_lose), "unread record");
        let (name, partitions) = (self.name, self.partitions());
        vec![format!("Warning: group {name:?} loses {doomed} at {check}, in {partitions}.")]
    }

    /// For a group that is behind, and yet protected by nothing.
    pub fn exposure(&self) -> Vec<String> {
        let cause = match self.readers().next().map(|reader| &*reader.state) {
            Some("idle") => "it has stood still for retention.consumer.idle.ms",
            Some("excluded") => "retention.consumers.exclude names it",
            _ => "retention.consumers is ignore",
        };
        let (name, unread) = (self.name, count(self.unread(), "unread record"));
        vec![format!(
            "Group {name:?} does not hold its {unread} in {}: {cause}.",
            self.partitions()
        )]
    }
}
