//! What a consumer subscribes to: the one part of a member's metadata that the broker reads.

use std::collections::BTreeSet;

use bytes::Buf;

use crate::{GroupMetadata, Join, Profile};

/// The protocol type of groups whose metadata is a subscription.
pub const CONSUMER_PROTOCOL_TYPE: &str = "consumer";

/// The topics in a consumer's subscription, or `None` if `metadata` is not one.
///
/// Every version of a subscription begins with the version and the topics.
fn subscribed_topics(mut metadata: &[u8]) -> Option<Vec<&str>> {
    let (_version, count) = (metadata.try_get_i16().ok()?, metadata.try_get_u32().ok()?);
    let mut topics = Vec::new();
    for _ in 0..count {
        let length = metadata.try_get_u16().ok()?;
        topics.push(str::from_utf8(metadata.split_off(..usize::from(length))?).ok()?);
    }
    Some(topics)
}

impl Profile {
    /// Only the topics, and in no order: the rest of a subscription differs after every restart.
    pub(crate) fn topics(&self, protocol: &str) -> Option<BTreeSet<&str>> {
        subscribed_topics(self.metadata(protocol)?).map(BTreeSet::from_iter)
    }
}

fn all_topics<'a>(
    protocol_type: &str,
    profiles: impl Iterator<Item = &'a Profile>,
) -> Option<BTreeSet<&'a str>> {
    let mut topics = BTreeSet::new();
    for protocol in profiles.flat_map(|profile| &profile.protocols) {
        let is_consumer = protocol_type == CONSUMER_PROTOCOL_TYPE;
        topics.extend(subscribed_topics(&protocol.metadata).filter(|_| is_consumer)?);
    }
    Some(topics)
}

impl Join {
    /// The topics that it subscribes to, or `None` if it is no consumer.
    pub fn topics(&self) -> Option<BTreeSet<&str>> {
        all_topics(&self.protocol_type, [&self.profile].into_iter())
    }
}

impl GroupMetadata {
    /// The topics that its members subscribe to, or `None` if any is no consumer.
    pub fn topics(&self) -> Option<BTreeSet<&str>> {
        all_topics(&self.protocol_type, self.members.values().map(|seat| &seat.profile))
    }
}

#[cfg(test)]
mod tests {
    use super::subscribed_topics;

    #[test]
    fn a_subscription_is_read_no_further_than_it_goes() {
        let subscription = b"\0\x03\0\0\0\x02\0\x01a\0\x02bc";
        assert_eq!(subscribed_topics(subscription), Some(vec!["a", "bc"]));
        for length in 0..subscription.len() {
            assert_eq!(subscribed_topics(&subscription[..length]), None);
        }
        assert_eq!(subscribed_topics(b"\0\0\xff\xff\xff\xff"), None);
    }
}
