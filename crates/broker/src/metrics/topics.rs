//! The series for each topic, and for each group on it.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_partition::{Partition, Tallies};
use lowwater_retention::{MaxAction, Reader, Standing};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::{Broker, Explanation, HIDDEN_GROUP, PartitionRetention, Topic};

pub(super) type Labels = Vec<(&'static str, String)>;
pub(super) type Gauges = Family<Labels, Gauge<u64, AtomicU64>>;
/// A metric's name, its help, and how it is worked out.
pub(super) type Metric<F> = (&'static str, &'static str, F);
type OfPartition = fn(&Partition) -> u64;
type OfTopic = fn(&Seen<'_>) -> u64;
type OfGroup = fn(&[Place<'_>]) -> u64;

struct Seen<'a> {
    topic: &'a Topic,
    retention: Explanation,
    damaged_ranges: usize,
}

impl Seen<'_> {
    fn sum(&self, of: impl Fn(&PartitionRetention) -> u64) -> u64 {
        self.retention.partitions.iter().map(of).sum()
    }
}

fn tally(partition: &Partition, which: fn(&Tallies) -> &AtomicU64) -> u64 {
    which(&partition.tallies).load(Relaxed)
}

const TOPIC_COUNTERS: [Metric<OfPartition>; 4] = [
    ("topic_appended_records", "Offsets used", |it| it.bounds().high.0),
    ("topic_appended_bytes", "Bytes stored", Partition::appended_bytes),
    ("topic_read_bytes", "Stored bytes read for clients", |it| tally(it, |it| &it.read_bytes)),
    ("topic_records_lost_to_caps", "Records that a hard cap took while a group held them", |it| {
        tally(it, |it| &it.lost_to_caps)
    }),
];

const TOPIC_GAUGES: [Metric<OfTopic>; 7] = [
    ("topic_partitions", "Partitions", |it| it.topic.partition_count().into()),
    ("topic_bytes", "The size of its segments", |it| it.sum(|it| it.log.bytes())),
    ("topic_held_bytes", "What retention would free but for a hold", |it| {
        it.sum(|it| it.plan.held_bytes)
    }),
    (
        "topic_reject_cap_percent",
        "Its fullest partition's share of a cap that refuses writes",
        |it| {
            let Explanation { config, partitions, .. } = &it.retention;
            let cap = config.max_bytes.filter(|_| config.max_action == MaxAction::Reject);
            let fullest = partitions.iter().map(|it| it.log.bytes()).max().unwrap_or(0);
            cap.map_or(0, |cap| fullest.saturating_mul(100).checked_div(cap).unwrap_or(100))
        },
    ),
    ("topic_compaction_backlog_bytes", "Segments that a due compaction has yet to clean", |it| {
        it.sum(|it| {
            let due = it.compaction.as_ref().filter(|status| status.is_due);
            due.map_or(0, |status| it.log.bytes_from(status.clean_until))
        })
    }),
    ("topic_compaction_failures", "Partitions whose last compaction failed", |it| {
        it.sum(|it| it.compaction.as_ref().is_some_and(|status| status.fault.is_some()).into())
    }),
    ("topic_damaged_ranges", "Ranges of offsets that the scrub cannot read", |it| {
        it.damaged_ranges as u64
    }),
];

/// A group's place in one partition.
struct Place<'a> {
    partition: &'a PartitionRetention,
    reader: &'a Reader,
    standing: Standing,
}

impl Place<'_> {
    /// As if it were the only group.
    fn held_bytes(&self) -> u64 {
        let PartitionRetention { log, plan, .. } = self.partition;
        let wanted = plan.wanted.filter(|_| self.standing == Standing::Holding);
        let kept = log.bytes_below(self.reader.offset.max(plan.mark));
        wanted.map_or(0, |cut| log.bytes_below(cut.offset).saturating_sub(kept))
    }
}

const GROUP_GAUGES: [Metric<OfGroup>; 5] = [
    ("group_lag_records", "Records yet to be read", |all| {
        all.iter().map(|it| it.reader.backlog.lag).sum()
    }),
    ("group_lost_records", "Records removed before they were read, and not yet passed", |all| {
        all.iter().map(|it| it.reader.backlog.lost).sum()
    }),
    ("group_held_bytes", "What retention wants to free and this group keeps", |all| {
        all.iter().map(Place::held_bytes).sum()
    }),
    ("group_stalled_seconds", "The longest that it has had unread records without moving", |all| {
        let stalls = all.iter().filter_map(|it| it.reader.stall);
        stalls.map(|stall| stall.duration.as_secs()).max().unwrap_or(0)
    }),
    ("group_holding_partitions", "Partitions in which it holds data", |all| {
        all.iter().filter(|it| it.standing == Standing::Holding).count() as u64
    }),
];

pub(super) fn register(broker: &Broker, registry: &mut Registry) {
    let counters = TOPIC_COUNTERS.map(|it| (it, Family::<Labels, Counter>::default()));
    let gauges = TOPIC_GAUGES.map(|it| (it, Gauges::default()));
    let group_gauges = GROUP_GAUGES.map(|it| (it, Gauges::default()));
    for topic in broker.topics().list() {
        // It may just have been deleted.
        let Ok(retention) = broker.retention().explain(topic.name()) else { continue };
        let seen =
            Seen { topic: &topic, retention, damaged_ranges: broker.scrub().damage(&topic).len() };
        let labels = vec![("topic", topic.name().to_string())];
        for ((.., count), family) in &counters {
            family.get_or_create(&labels).inc_by(topic.partitions.iter().map(|it| count(it)).sum());
        }
        for ((.., measure), family) in &gauges {
            family.get_or_create(&labels).set(measure(&seen));
        }
        for (group, places) in places_by_group(&seen.retention) {
            let labels = vec![("group", group.to_owned()), labels[0].clone()];
            for ((.., measure), family) in &group_gauges {
                family.get_or_create(&labels).set(measure(&places));
            }
        }
    }
    counters.into_iter().for_each(|((name, help, _), it)| registry.register(name, help, it));
    gauges.into_iter().for_each(|((name, help, _), it)| registry.register(name, help, it));
    group_gauges.into_iter().for_each(|((name, help, _), it)| registry.register(name, help, it));
}

fn places_by_group(retention: &Explanation) -> BTreeMap<&str, Vec<Place<'_>>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for partition in &retention.partitions {
        let readers = partition.log.holds.readers.iter();
        for reader in readers.filter(|reader| &*reader.group != HIDDEN_GROUP) {
            let standing = reader.standing(&retention.config);
            let place = Place { partition, reader, standing };
            groups.entry(&*reader.group).or_default().push(place);
        }
    }
    groups
}
