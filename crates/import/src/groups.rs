//! The groups' committed offsets, from `__consumer_offsets`.
//!
//! ```text
//! key:   version = 0 or 1 (i16), group, topic, partition (i32); later versions are not commits
//! value: version (i16), offset (i64), from version 3 a leader epoch (i32), metadata, ...
//! ```
//!
//! A group keeps to one partition of that topic, and its record with the highest offset counts. So
//! replicas can be read one after another, and a transaction does not undo a later commit.

use std::collections::{BTreeMap, BTreeSet};

use lowwater_broker::check_group;
use lowwater_record::{Batch, Marker, Offset, Record};
use lowwater_retention::Quoted;
use lowwater_state::OffsetCommit;

use crate::Context;
use crate::error::Result;
use crate::fields::Fields;
use crate::log::{Reader, Verdict, each_record};
use crate::plan::Plan;
use crate::source::{OFFSETS, Source};
use crate::transactions::Committing;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    group: String,
    topic: String,
    partition: i32,
}

struct Entry {
    written_at: Offset,
    /// The offset and its metadata, unless this entry removes them.
    position: Option<(Offset, String)>,
}

#[derive(Default)]
pub(crate) struct Commits {
    committed: BTreeMap<Key, Entry>,
    /// What each producer's open transaction has committed, in the folder that is being read.
    pending: BTreeMap<i64, Vec<(Key, Entry)>>,
}

pub(crate) fn read(
    context: Context,
    source: &Source,
    committing: &Committing,
    notes: &mut Vec<String>,
) -> Result<Commits> {
    let mut commits = Commits::default();
    for folder in source.consulted(OFFSETS) {
        for reader in Reader::each(context, folder) {
            reader?.visit(notes, |batch| commits.take(batch))?;
        }
        while let Some(&producer_id) = commits.pending.keys().next() {
            commits.end_transaction(producer_id, committing.outcome(producer_id));
        }
    }
    Ok(commits)
}

impl Commits {
    fn take(&mut self, batch: &Batch) -> Verdict {
        let header = batch.header();
        if let Some(marker) = batch.marker() {
            self.end_transaction(header.producer_id, marker);
        }
        each_record(batch, |record| {
            match decode(record)? {
                Some(commit) if header.is_transactional => {
                    self.pending.entry(header.producer_id).or_default().push(commit)
                }
                Some(commit) => self.commit(commit),
                None => {}
            }
            Some(())
        })
    }

    fn end_transaction(&mut self, producer_id: i64, marker: Marker) {
        let pending = self.pending.remove(&producer_id).filter(|_| marker == Marker::Commit);
        pending.into_iter().flatten().for_each(|commit| self.commit(commit));
    }

    fn commit(&mut self, (key, entry): (Key, Entry)) {
        if self.committed.get(&key).is_none_or(|known| known.written_at < entry.written_at) {
            self.committed.insert(key, entry);
        }
    }
}

/// `Some(None)` is a record of another kind, such as a group's members.
fn decode(record: Record) -> Option<Option<(Key, Entry)>> {
    let mut key = Fields(record.key?);
    if !matches!(key.i16()?, 0 | 1) {
        return Some(None);
    }
    let key =
        Key { group: key.string()?.into(), topic: key.string()?.into(), partition: key.i32()? };
    let mut position = None;
    if let Some(mut value) = record.value.map(Fields) {
        let (version, offset) = (value.i16()?, value.i64()?);
        if version >= 3 {
            let _leader_epoch = value.i32()?;
        }
        let metadata = if version >= 4 { value.compact_string()? } else { value.string()? };
        let metadata = without_terminator(metadata);
        // Clients commit -1 for no position.
        position = u64::try_from(offset).ok().map(|offset| (Offset(offset), metadata.into()));
    }
    Some(Some((key, Entry { written_at: record.offset, position })))
}

/// Clients built on librdkafka may store a C string's closing NUL, and never show it to their users.
fn without_terminator(metadata: &str) -> &str {
    metadata.strip_suffix('\0').filter(|text| !text.contains('\0')).unwrap_or(metadata)
}

/// Gives the groups their offsets in the partitions that were copied, and returns their names.
pub(crate) fn restore(commits: Commits, plan: &mut Plan, notes: &mut Vec<String>) -> Vec<String> {
    let ends = plan.ends();
    let (mut groups, mut refusals, mut homeless) = (BTreeSet::new(), BTreeSet::new(), 0);
    for (Key { group, topic, partition }, entry) in commits.committed {
        let Some((offset, metadata)) = entry.position else { continue };
        let found = u32::try_from(partition).ok().and_then(|it| ends.get(&(topic.clone(), it)));
        let Some(&(id, end)) = found else {
            homeless += 1;
            continue;
        };
        if let Err(refusal) = check_group(&group) {
            refusals.insert(format!("a group is left out: {refusal}"));
            continue;
        }
        if offset > end {
            notes.push(format!(
                "group {} had offset {offset} in {topic}-{partition}, which ends at {end}; it goes \
                 on from there",
                Quoted(&group)
            ));
        }
        let commit = OffsetCommit::new(group.as_str().into(), id, offset.min(end));
        if plan.image.restore_commit(OffsetCommit { metadata: Some(metadata), ..commit }) {
            groups.insert(group);
        }
    }
    notes.extend(refusals);
    if homeless > 0 {
        notes.push(format!("committed offsets left out with their partitions: {homeless}"));
    }
    groups.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::without_terminator;

    #[test]
    fn only_a_c_strings_terminator_is_dropped() {
        assert_eq!(["a", "a\0", "a\0b\0"].map(without_terminator), ["a", "a", "a\0b\0"]);
    }
}
