//! The parts of the broker's replies that commands use. Other fields are passed over, so that
//! this client works with newer brokers.

use std::borrow::Cow;
use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::error::{Result, failure};

#[derive(Deserialize)]
pub struct Topic {
    pub name: String,
    pub id: String,
    pub config: BTreeMap<String, String>,
    pub partitions: Vec<Partition>,
    #[serde(default)]
    pub damage: Vec<Damage>,
}

#[derive(Deserialize)]
pub struct Damage {
    pub partition: u32,
    pub from: u64,
    pub resume_at: u64,
    pub file: String,
}

#[derive(Deserialize)]
pub struct Partition {
    pub partition: u32,
    pub low_water_mark: u64,
    pub last_stable_offset: u64,
    pub high_water_mark: u64,
    pub bytes: u64,
    pub segments: u64,
}

impl Partition {
    /// How many offsets lie between the marks.
    pub fn span(&self) -> u64 {
        self.high_water_mark.saturating_sub(self.low_water_mark)
    }
}

impl Topic {
    /// The partition that was `chosen`, or else the only one, where `purpose` needs just one.
    pub fn one_partition(&self, chosen: Option<u32>, purpose: &str) -> Result<&Partition> {
        let (name, last) = (&self.name, self.partitions.len().saturating_sub(1));
        match (chosen, self.partitions.as_slice()) {
            (None, [only]) => Ok(only),
            (None, _) => Err(failure!(
                "{purpose} needs one partition; add --partition, from 0 to {last} for topic {name}"
            )),
            (Some(chosen), all) => all.iter().find(|it| it.partition == chosen).ok_or_else(|| {
                failure!("topic {name} has no partition {chosen}; choose from 0 to {last}")
            }),
        }
    }
}

#[derive(Deserialize)]
pub struct Group {
    pub name: String,
    pub state: String,
    pub members: Vec<GroupMember>,
    pub offsets: Vec<GroupOffset>,
}

#[derive(Deserialize)]
pub struct GroupMember {
    pub id: String,
    pub instance_id: Option<String>,
    pub client_id: String,
    pub host: String,
}

#[derive(Deserialize)]
pub struct GroupOffset {
    pub topic: String,
    pub partition: u32,
    pub offset: u64,
    pub committed: bool,
    pub held_from: u64,
    pub lag: u64,
    pub lost: u64,
}

/// A record's value, in whichever form it came.
#[derive(Deserialize)]
pub struct Record<'a> {
    #[serde(borrow)]
    value: Option<&'a RawValue>,
    #[serde(borrow, default)]
    value_text: Cow<'a, str>,
    value_base64: Option<String>,
}

impl Record<'_> {
    /// The stored bytes. A tombstone has none.
    pub fn value(&self) -> Result<Cow<'_, [u8]>> {
        match &self.value_base64 {
            Some(text) => BASE64_STANDARD.decode(text).map(Cow::Owned).map_err(super::unexpected),
            None => {
                Ok(Cow::Borrowed(self.value.map_or(&*self.value_text, RawValue::get).as_bytes()))
            }
        }
    }
}
