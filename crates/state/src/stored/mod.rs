//! A snapshot as it is stored, apart from the types that run: MessagePack with named fields.
//!
//! - The names that serde sees here are the format. No field has a default, so one that is missing is
//!   an error, and never empty data.
//! - A version that has been released never changes. It is converted to the next, once, where it is
//!   read, and nothing else knows of it.
//! - Types that commands carry, such as a user or group metadata, are stored as the journal has them.

mod v1;
mod v2;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{ShardSnapshot, Snapshot, plausible};

fn encode(stored: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(stored).expect("every snapshot can be encoded into memory")
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    rmp_serde::from_slice(bytes).map_err(|error| error.to_string())
}

impl Snapshot {
    /// The body of a snapshot file, in the latest format version.
    pub fn encode(&self) -> Vec<u8> {
        encode(&v2::Snapshot::from(self.clone()))
    }

    /// Reads the body of a snapshot file of this format version.
    pub fn decode(version: u32, bytes: &[u8]) -> Result<Self, String> {
        let stored: v2::Snapshot = match version {
            1 => decode::<v1::Snapshot>(bytes)?.into(),
            _ => decode(bytes)?,
        };
        let snapshot = stored.into();
        plausible::check_snapshot(&snapshot).map(|()| snapshot)
    }
}

impl ShardSnapshot {
    /// For another node, which runs the same version.
    pub fn encode(&self) -> Vec<u8> {
        encode(&v2::Shard::from(self.clone()))
    }

    /// The reverse of [`Self::encode`].
    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        let shard = decode::<v2::Shard>(bytes)?.into();
        plausible::check_shard(&shard).map(|()| shard)
    }
}
