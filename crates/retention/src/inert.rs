//! Kafka's topic settings that mean nothing here. They are checked, kept and shown, so that tools
//! which set them can make their topics.

use crate::Setting;
use crate::settings::kind_of;
use crate::value::{Form, Integer, Switch, Text};

macro_rules! table {
    ($($name:literal, $form:expr, $default:literal, $reason:literal;)*) => {
        &[$(Setting {
            name: $name,
            description: concat!("Accepted, with no effect: ", $reason, "."),
            kind: kind_of(&$form),
            parse: |config, text| {
                let value = $form.parse(text).ok_or_else(|| $form.expected())?;
                config.inert.insert($name, $form.print(&value));
                Ok(())
            },
            print: |config| config.inert.get($name).map_or($default, String::as_str).to_owned(),
        }),*]
    };
}

/// Every setting that has no effect.
pub fn inert_settings() -> impl Iterator<Item = &'static Setting> {
    INERT.iter()
}

const fn at_least(least: i64) -> Integer {
    Integer(least..=i64::MAX)
}

static INERT: &[Setting] = table! {
    "min.insync.replicas", at_least(1), "1", "a write always needs a majority of the replicas";
    "unclean.leader.election.enable", Switch, "false", "a leader always has all that was acknowledged";
    "leader.replication.throttled.replicas", Text::<true>, "", "a rebalance has its own rate";
    "follower.replication.throttled.replicas", Text::<true>, "", "a rebalance has its own rate";
    "compression.gzip.level", Integer(-1..=9), "-1", "the broker compresses at one level";
    "compression.lz4.level", Integer(1..=17), "9", "the broker compresses at one level";
    "compression.zstd.level", Integer(-131_072..=22), "3", "the broker compresses at one level";
    "message.format.version", Text::<false>, "3.0-IV1", "batches are always in format 2";
    "message.downconversion.enable", Switch, "true", "batches are always in format 2";
    "remote.storage.enable", Switch, "false", "there is no tiered storage";
    "remote.log.copy.disable", Switch, "false", "there is no tiered storage";
    "remote.log.delete.on.disable", Switch, "false", "there is no tiered storage";
    "local.retention.ms", at_least(-2), "-2", "there is no tiered storage";
    "local.retention.bytes", at_least(-2), "-2", "there is no tiered storage";
    "segment.index.bytes", at_least(4), "10485760", "an index grows with its segment";
    "segment.jitter.ms", at_least(0), "0", "segments roll with no jitter";
    "preallocate", Switch, "false", "a segment grows as it is written";
    "file.delete.delay.ms", at_least(0), "60000", "files go after a checkpoint";
};
