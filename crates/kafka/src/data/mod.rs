//! The calls that producers and consumers make, other than those about groups.

mod fetch;
mod fetch_reply;
mod metadata;
mod offsets;
mod partitions;
mod produce;
mod redirect;

pub(crate) use self::fetch::fetch;
pub(crate) use self::fetch_reply::encode_fetched;
pub(crate) use self::metadata::metadata;
pub(crate) use self::offsets::{list_offsets, offset_for_leader_epoch};
pub(crate) use self::partitions::{
    catch_up_on, existing_topic, own_partition, partition_index, topic_for,
};
pub(crate) use self::produce::produce;
