//! The time that a command carries, which also says under which rules it is applied.
//!
//! ```text
//! version 1    at
//! version 2    [2, at, uptime or nil, time of day less at]
//! ```

use std::fmt;

use lowwater_record::{Timestamp, Uptime};
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Now;

/// When a command was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stamp {
    /// The time of day, from which durations were counted too.
    V1(Timestamp),
    V2 {
        at: Timestamp,
        /// `None` if its proposer did not know it.
        uptime: Option<Uptime>,
        /// How far the time of day was ahead of `at`.
        step_ms: i64,
    },
}

impl Stamp {
    /// The time by which ages count.
    pub fn at(self) -> Timestamp {
        let (Self::V1(at) | Self::V2 { at, .. }) = self;
        at
    }
}

impl From<Now> for Stamp {
    fn from(Now { at, step_ms, uptime, is_current, .. }: Now) -> Self {
        Self::V2 { at, uptime: is_current.then_some(uptime), step_ms }
    }
}

impl Serialize for Stamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::V1(at) => at.serialize(serializer),
            Self::V2 { at, uptime, step_ms } => (2u8, at, uptime, step_ms).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Stamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyVersion)
    }
}

struct AnyVersion;

impl<'de> Visitor<'de> for AnyVersion {
    type Value = Stamp;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a command's time")
    }

    fn visit_i64<E: Error>(self, at: i64) -> Result<Stamp, E> {
        Ok(Stamp::V1(Timestamp(at)))
    }

    fn visit_u64<E: Error>(self, at: u64) -> Result<Stamp, E> {
        self.visit_i64(at.try_into().map_err(E::custom)?)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Stamp, A::Error> {
        let short = || A::Error::custom("a command's time is cut short");
        match fields.next_element::<u32>()?.ok_or_else(short)? {
            2 => Ok(Stamp::V2 {
                at: fields.next_element()?.ok_or_else(short)?,
                uptime: fields.next_element()?.ok_or_else(short)?,
                step_ms: fields.next_element()?.ok_or_else(short)?,
            }),
            later => Err(A::Error::custom(format!("the command is of format version {later}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_keeps_its_bytes_and_a_later_one_is_refused() {
        let v2 = Stamp::V2 { at: Timestamp(7), uptime: Some(Uptime(8)), step_ms: -1 };
        for (stamp, bytes) in [(Stamp::V1(Timestamp(7)), &[7][..]), (v2, &[0x94, 2, 7, 8, 0xff])] {
            assert_eq!(rmp_serde::to_vec(&stamp).unwrap(), bytes);
            assert_eq!(rmp_serde::from_slice::<Stamp>(bytes).unwrap(), stamp);
        }
        let later = rmp_serde::from_slice::<Stamp>(&[0x94, 3, 7, 8, 0]).unwrap_err();
        assert!(later.to_string().contains("version 3"), "{later}");
    }
}
