//! What Kafka had, and the source lacks. An import that went on would lose that for good once Kafka
//! is gone, so it does so only when it is told to.

use std::collections::BTreeSet;

use crate::Request;
use crate::error::{Error, Result};
use crate::metadata::Metadata;
use crate::source::{OFFSETS, Source, TRANSACTIONS, is_kafkas_own};

const MOST_LISTED: usize = 10;

/// Stops the import, or turns each shortfall into a note.
pub(crate) fn check(found: Vec<String>, request: &Request, notes: &mut Vec<String>) -> Result<()> {
    if !found.is_empty() && !request.allows_partial {
        return Err(Error::Partial(found));
    }
    notes.extend(found);
    Ok(())
}

/// The partitions of groups' offsets and of transactions that only other brokers have.
pub(crate) fn of_internal_topics(
    source: &Source,
    metadata: &Metadata,
    request: &Request,
) -> Vec<String> {
    let effects = [
        (OFFSETS, "the groups that are kept there would have no offsets"),
        (TRANSACTIONS, "a transaction that was decided there could be half aborted"),
    ];
    let shortfall = |(topic, effect): (&str, &str)| {
        let found = BTreeSet::from_iter(source.consulted(topic).map(|it| it.index));
        // With no metadata, only a hole in the numbers shows that there are more.
        let count = found.last().map_or(0, |last| last.saturating_add(1));
        let count = count.max(metadata.partition_count(topic));
        let first = (0..count).find(|index| !found.contains(index))?;
        let missing = count - found.len() as u32;
        Some(format!("{}; {effect}", lacks_folders(topic, missing, count, first)))
    };
    let wanted = effects.into_iter().filter(|(topic, _)| !request.excluded.matches(topic));
    wanted.filter_map(shortfall).collect()
}

/// The cluster's topics of which the source has nothing, and that were not excluded.
pub(crate) fn of_topics(
    is_found: impl Fn(&str) -> bool,
    metadata: &Metadata,
    request: &Request,
) -> Option<String> {
    let is_absent =
        |name: &&String| !is_found(name) && !is_kafkas_own(name) && !request.excluded.matches(name);
    let absent = Vec::from_iter(metadata.ids.keys().filter(is_absent));
    (!absent.is_empty()).then(|| format!("the cluster's topics that are not imported: {absent:?}"))
}

pub(crate) fn lacks_folders(topic: &str, missing: u32, count: u32, first: u32) -> String {
    format!(
        "{topic} has no folder for {missing} of its {count} partitions, such as {topic}-{first}"
    )
}

/// A line for each of the first, since a broker of a large cluster may lack thousands.
pub(crate) fn list(shortfalls: &[String]) -> String {
    let listed = shortfalls.iter().take(MOST_LISTED).cloned();
    let rest = shortfalls.len().checked_sub(MOST_LISTED).filter(|rest| *rest > 0);
    listed
        .chain(rest.map(|rest| format!("and {rest} more")))
        .map(|it| format!("  {it}\n"))
        .collect()
}
