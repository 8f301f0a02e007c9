//! Holds what groups are given, and what they are told, against the promise.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use lowwater_broker::Timestamp;

use super::{Content, Outcome, Place, Promise, Record};
use crate::verdict::{Verdict, ensure};

/// The records of one partition that a reply holds.
type Given = BTreeMap<u64, Content>;

fn check_delivery(records: &BTreeMap<u64, Record>, given: &Given, who: &str) -> Verdict {
    for (offset, content) in given {
        let is_right = records.get(offset).is_some_and(|it| match it.outcome {
            Outcome::Committed => it.content == *content,
            Outcome::Open => false,
            Outcome::Unknown => true,
        });
        ensure!(is_right, "{who} was given {content:?} at {offset}, which nobody committed");
    }
    Ok(())
}

impl Place {
    /// Says whether the record is one that the promise covers.
    fn check_cause(&self, offset: u64, record: &Record, cause: &str, who: &str) -> Verdict<bool> {
        let true_ones = self.causes.get(&offset).copied().unwrap_or_default().names();
        let is_owed = self.is_owed(offset, record);
        ensure!(
            !is_owed || true_ones.contains(&cause),
            "{who} is told that {cause} took {offset}, but only {true_ones:?} could have"
        );
        Ok(is_owed)
    }
}

impl Promise {
    fn places(&mut self, group: &str) -> &mut [Place] {
        self.groups.get_mut(group).expect("a group subscribes before it reads")
    }

    /// A reader outside any group found these offsets below `end`, and no others.
    pub(crate) fn saw(
        &mut self,
        partition: usize,
        found: &BTreeSet<u64>,
        end: u64,
        now: Timestamp,
    ) -> Verdict {
        self.pass_time(now);
        for (&offset, record) in self.logs[partition].records.range_mut(..end) {
            let is_there = found.contains(&offset);
            ensure!(
                !(is_there && record.is_gone) || self.has_copies,
                "{offset} of partition {partition} was missed or reported, but is there"
            );
            record.is_gone = !is_there;
            for (group, places) in &mut self.groups {
                let place = &mut places[partition];
                if !place.is_owed(offset, record) {
                    continue;
                }
                let causes = place.causes.entry(offset).or_default();
                ensure!(
                    is_there || !causes.is_empty(),
                    "{group} lost {offset} of partition {partition}, which it holds"
                );
                *causes = if is_there { causes.of_compaction() } else { *causes };
            }
        }
        Ok(())
    }

    /// A poll gave a worker these records and gaps of one partition.
    pub(crate) fn polled(
        &mut self,
        group: &str,
        partition: usize,
        given: &Given,
        gaps: &[(u64, &'static str)],
        now: Timestamp,
    ) -> Verdict {
        self.pass_time(now);
        let who = format!("{group}, in partition {partition},");
        let (place, records) = (&self.groups[group][partition], &mut self.logs[partition].records);
        check_delivery(records, given, &who)?;
        let mut told = BTreeSet::from_iter(given.keys().copied());
        for &(offset, cause) in gaps {
            let record = records.get_mut(&offset).filter(|it| it.outcome != Outcome::Open);
            let is_lost = record.is_some() && offset >= place.start && told.insert(offset);
            ensure!(is_lost, "{who} has a gap at {offset}, where it has lost no record");
            let record = record.expect("it was just checked");
            record.is_gone = true;
            self.cases.extend(place.check_cause(offset, record, cause, &who)?.then_some(cause));
        }
        let Some(&last) = told.last() else { return Ok(()) };
        let is_skipped = |(at, it): &(&u64, &Record)| place.is_owed(**at, it) && !told.contains(at);
        let skipped = records.range(..last).find(is_skipped).map(|(at, _)| at);
        ensure!(skipped.is_none(), "{who} was neither given nor told of {skipped:?}");
        let place = &mut self.places(group)[partition];
        place.told_until = place.told_until.max(last + 1);
        Ok(())
    }

    /// A fetch took a member over `offsets`, and gave it these records. It must learn of the rest
    /// from [`Self::counted`].
    pub(crate) fn fetched(
        &mut self,
        group: &str,
        partition: usize,
        offsets: Range<u64>,
        given: &Given,
    ) -> Verdict {
        let records = &mut self.logs[partition].records;
        check_delivery(records, given, &format!("{group}, in partition {partition},"))?;
        let missing = records.range_mut(offsets.clone()).filter(|(at, _)| !given.contains_key(at));
        missing.for_each(|(_, it)| it.is_gone |= it.outcome == Outcome::Committed);
        let place = &mut self.places(group)[partition];
        place.told_until = place.told_until.max(offsets.end);
        Ok(())
    }

    /// A member's fetch was refused, since `cause` has removed the start of `offsets`.
    pub(crate) fn expired(
        &mut self,
        group: &str,
        partition: usize,
        offsets: Range<u64>,
        cause: &str,
        now: Timestamp,
    ) -> Verdict {
        self.pass_time(now);
        let (who, place) =
            (format!("{group}, in partition {partition},"), &self.groups[group][partition]);
        // The error speaks of the offset that was asked for, which a commit may have given up.
        if offsets.start < place.start {
            return Ok(());
        }
        let mut records = self.logs[partition].records.range(offsets.clone());
        let first = records.find(|(_, it)| it.outcome != Outcome::Open);
        ensure!(first.is_some(), "{who} is refused {offsets:?}, where it has lost no record");
        let (&offset, record) = first.expect("it was just checked");
        let is_owed = place.check_cause(offset, record, cause, &who)?;
        self.cases.extend(is_owed.then_some("a fetch below the mark"));
        Ok(())
    }

    /// The broker has nothing more for a group in this partition.
    pub(crate) fn caught_up(&mut self, group: &str, partition: usize) -> Verdict {
        let records = &self.logs[partition].records;
        let open = records.iter().find(|(_, it)| it.outcome == Outcome::Open).map(|(at, _)| *at);
        let untold = self.groups[group][partition].first_untold(records, open.unwrap_or(u64::MAX));
        ensure!(untold.is_none(), "{group} never hears of {untold:?} of partition {partition}");
        self.cases.extend(open.map(|_| "a group behind an open transaction"));
        Ok(())
    }

    /// A group's description says that it has `lost` records in a partition whose mark is at `low`.
    pub(crate) fn counted(
        &mut self,
        group: &str,
        partition: usize,
        [lost, low]: [u64; 2],
        now: Timestamp,
    ) -> Verdict {
        self.pass_time(now);
        let place = &self.groups[group][partition];
        let (mut at_least, mut at_most) = (0, 0);
        let records = self.logs[partition].records.range(place.start..);
        for (&offset, record) in records.filter(|(_, it)| it.outcome != Outcome::Open) {
            let is_gone = record.is_gone || offset < low;
            let is_doomed =
                place.causes.get(&offset).is_some_and(|it| !it.of_compaction().is_empty());
            at_least += u64::from(is_gone && place.is_owed(offset, record));
            at_most += u64::from(is_gone || is_doomed || record.outcome == Outcome::Unknown);
        }
        ensure!(
            (at_least..=at_most).contains(&lost),
            "{group} is told of {lost} lost in partition {partition}, not {at_least} to {at_most}"
        );
        let case = match place.commit {
            None => "a loss with no commit",
            Some((_, true)) => "a loss after a commit past the end",
            Some((_, false)) => "a loss after a commit",
        };
        self.cases.extend((at_least > 0).then_some(case));
        Ok(())
    }
}
