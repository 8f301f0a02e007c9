//! The broker's explanation of a topic's retention.

use std::collections::BTreeMap;
use std::time::Duration;

use lowwater_retention::units::{format_bytes, format_duration};
use lowwater_retention::{Kind, setting};
use serde::Deserialize;

#[derive(Deserialize)]
pub struct Explanation {
    pub topic: String,
    #[serde(default)]
    pub paused: bool,
    pub config: Config,
    pub partitions: Vec<Partition>,
}

#[derive(Deserialize)]
pub struct Config(BTreeMap<String, String>);

#[derive(Deserialize)]
pub struct Partition {
    pub partition: u32,
    pub low_water_mark: u64,
    pub next_low_water_mark: u64,
    pub high_water_mark: u64,
    pub bytes: u64,
    pub oldest_appended_at: Option<i64>,
    pub wanted: Option<Cut>,
    pub held_by: Option<Hold>,
    pub held_bytes: u64,
    pub reclaimable_bytes: u64,
    pub groups: Vec<Reader>,
    pub compaction: Option<Compaction>,
}

#[derive(Deserialize)]
pub struct Cut {
    pub offset: u64,
    pub by: String,
}

#[derive(Deserialize)]
pub struct Hold {
    /// `None` for an open transaction.
    pub group: Option<String>,
}

#[derive(Deserialize)]
pub struct Reader {
    pub group: String,
    pub offset: u64,
    pub lag: u64,
    pub lost: u64,
    pub would_lose: u64,
    pub state: String,
    pub stalled_since: Option<i64>,
    pub idle_in_ms: Option<u64>,
}

#[derive(Deserialize)]
pub struct Compaction {
    pub clean_until: u64,
    pub due: bool,
    pub error: Option<String>,
}

impl Explanation {
    /// When what is due goes.
    pub fn next_check(&self) -> &'static str {
        if self.paused { "the first check after the pause" } else { "the next check" }
    }

    pub fn total(&self, amount: impl Fn(&Partition) -> u64) -> u64 {
        self.partitions.iter().map(amount).fold(0, u64::saturating_add)
    }
}

impl Config {
    pub fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// A duration or a size as `name=7d`, or `None` if it sets no limit.
    pub fn limit(&self, name: &str) -> Option<String> {
        let amount = self.get(name).parse().ok().filter(|it| *it < i64::MAX.unsigned_abs())?;
        Some(match setting(name).ok()?.kind {
            Kind::Bytes => format!("{name}={}", format_bytes(amount)),
            _ => format!("{name}={}", format_duration(Duration::from_millis(amount))),
        })
    }

    pub fn deletes(&self) -> bool {
        self.get("cleanup.policy").contains("delete")
    }

    pub fn drains(&self) -> bool {
        self.get("retention.consumers") == "drain"
    }
}

impl Reader {
    pub fn is_holding(&self) -> bool {
        self.state == "holding"
    }
}

impl Partition {
    /// The groups that `drain` waits for. An idle one is among them.
    pub fn counted_groups(&self) -> impl Iterator<Item = &Reader> {
        self.groups.iter().filter(|reader| reader.state != "excluded")
    }

    pub fn is_due(&self) -> bool {
        self.next_low_water_mark > self.low_water_mark || self.reclaimable_bytes > 0
    }

    /// Whether something would go from here, were it not for this group.
    pub fn waits_for(&self, reader: &Reader, config: &Config) -> bool {
        let wanted = self.wanted.as_ref().filter(|_| self.held_by.is_some());
        let blocks_deletion = wanted.is_some_and(|cut| reader.offset < cut.offset);
        let blocks_compaction = reader.lag > 0
            && self.compaction.as_ref().is_some_and(|it| it.clean_until < self.high_water_mark);
        let blocks_drain = config.drains() && reader.lag > 0 && reader.state != "excluded";
        blocks_drain || (reader.is_holding() && (blocks_deletion || blocks_compaction))
    }
}
