//! Which partition each record of `--records` goes to.
//!
//! A copy keeps its partitions if it has as many as its source. Otherwise each key chooses, as it
//! will for whoever writes it next, and records with no key keep their order.
//!
//! A record names its source topic, but not how many partitions that has. The broker is asked. For
//! a topic from elsewhere the input itself has to tell, so from the first record for which it
//! matters, records are buffered until it has.

use std::collections::HashMap;
use std::ops::Range;

use lowwater_command::{Error, Result, failure, output};
use lowwater_record::partition_for_key;

use super::batch::{MAX_REQUEST_BYTES, Sink};
use super::json::{Address, with_partition};

const MAX_BUFFERED_BYTES: usize = MAX_REQUEST_BYTES;

/// What the options ask for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    ByCounts,
    Keep,
    /// The key or `--partition` chooses.
    Drop,
}

/// What the broker knows.
pub trait Counts: Send {
    /// How many partitions the topic that is written to has, or will have when it is made.
    fn of_target(&self) -> Result<u32>;

    /// The same for another topic, if this broker has it and may be asked.
    fn of_source(&self, topic: &str) -> Result<Option<u32>>;
}

/// How a source's number of partitions compares with the target's.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Same,
    Other,
    /// The records so far show that it has at least this many.
    AtLeast(u32),
}

struct Buffered {
    lines: Range<u64>,
    record: String,
    address: Address,
}

pub struct Placer {
    policy: Policy,
    counts: Box<dyn Counts>,
    target_count: Option<u32>,
    sources: HashMap<String, Source>,
    buffered: Vec<Buffered>,
    buffered_bytes: usize,
}

impl Placer {
    pub fn new(policy: Policy, counts: Box<dyn Counts>) -> Self {
        let (target_count, sources, buffered, buffered_bytes) = Default::default();
        Self { policy, counts, target_count, sources, buffered, buffered_bytes }
    }

    /// The first line whose record has not been passed on.
    pub fn first_buffered(&self) -> Option<u64> {
        self.buffered.first().map(|it| it.lines.start)
    }

    pub fn push(
        &mut self,
        sink: &mut Sink,
        lines: Range<u64>,
        record: &str,
        address: Address,
    ) -> Result<()> {
        self.learn_from(&address)?;
        if self.buffered.is_empty() {
            if let Some(partition) = self.place(&address) {
                return send(sink, lines, record, &address, partition);
            }
            output::note(
                "Reading on, to learn how many partitions these records come from. \
                 --keep-partitions or --repartition spares that.",
            );
        }
        self.buffered_bytes += record.len();
        self.buffered.push(Buffered { lines, record: record.to_owned(), address });
        self.release(sink)?;
        if self.buffered_bytes > MAX_BUFFERED_BYTES { Err(doubt()) } else { Ok(()) }
    }

    /// At the end of the input, a source is taken to end with the last partition that was seen.
    pub fn finish(&mut self, sink: &mut Sink) -> Result<()> {
        for (topic, source) in &mut self.sources {
            let Source::AtLeast(count) = *source else { continue };
            let of_topic =
                self.buffered.iter().filter(|it| it.address.topic.as_ref() == Some(topic));
            if Some(count) == self.target_count {
                *source = Source::Same;
            } else if { of_topic }.all(|it| is_at_home(&it.address, count)) {
                // Were further partitions only empty, the keys would lie otherwise.
                *source = Source::Other;
            }
        }
        self.release(sink)?;
        if self.buffered.is_empty() { Ok(()) } else { Err(doubt()) }
    }

    fn learn_from(&mut self, address: &Address) -> Result<()> {
        let (Policy::ByCounts, Some(partition)) = (self.policy, address.partition) else {
            return Ok(());
        };
        let target = match self.target_count {
            Some(count) => count,
            None => *self.target_count.insert(self.counts.of_target()?),
        };
        let Some(topic) = &address.topic else { return Ok(()) };
        if !self.sources.contains_key(topic) {
            let source = match self.counts.of_source(topic)?.filter(|count| partition < *count) {
                Some(count) if count == target => Source::Same,
                Some(_) => Source::Other,
                None => Source::AtLeast(0),
            };
            self.sources.insert(topic.clone(), source);
        }
        if let Some(source) = self.sources.get_mut(topic) {
            *source = match *source {
                _ if partition >= target => Source::Other,
                Source::AtLeast(count) => Source::AtLeast(count.max(partition + 1)),
                known => known,
            };
        }
        Ok(())
    }

    /// The partition for the record to name, or `None` while that cannot be told.
    fn place(&self, address: &Address) -> Option<Option<u32>> {
        let (Policy::ByCounts, Some(partition), Some(count)) =
            (self.policy, address.partition, self.target_count)
        else {
            return Some(address.partition.filter(|_| self.policy != Policy::Drop));
        };
        match address.topic.as_ref().and_then(|topic| self.sources.get(topic)) {
            Some(Source::Other) => Some(address.key.is_none().then_some(partition % count)),
            Some(Source::AtLeast(_)) if !is_at_home(address, count) => None,
            // One that names no topic is no copy, and goes where its author said.
            None if count == 1 => Some(None),
            _ => Some(Some(partition)),
        }
    }

    /// Passes on the buffered records that can now be placed, in order.
    fn release(&mut self, sink: &mut Sink) -> Result<()> {
        let places = Vec::from_iter(self.buffered.iter().map_while(|it| self.place(&it.address)));
        for (buffered, partition) in self.buffered.drain(..places.len()).zip(places) {
            self.buffered_bytes -= buffered.record.len();
            send(sink, buffered.lines, &buffered.record, &buffered.address, partition)?;
        }
        Ok(())
    }
}

/// Whether the record is where its key, if it has one, would put it among `count` partitions.
fn is_at_home(address: &Address, count: u32) -> bool {
    let home = address.key.as_ref().map(|key| partition_for_key(key, count));
    home.zip(address.partition).is_none_or(|(home, partition)| home == partition)
}

fn send(
    sink: &mut Sink,
    lines: Range<u64>,
    record: &str,
    address: &Address,
    partition: Option<u32>,
) -> Result<()> {
    match partition == address.partition {
        true => sink.push_record(lines, record.as_bytes()),
        false => sink.push_record(lines, &with_partition(record, partition)),
    }
}

fn doubt() -> Error {
    failure!(
        "this record is not in the partition that its key would choose here, and its topic may or \
         may not have as many partitions as this one; give --keep-partitions if it has, and \
         --repartition if not"
    )
}
