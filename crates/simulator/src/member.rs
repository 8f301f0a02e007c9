//! What a Kafka consumer says to its group.

use std::time::Duration;

use lowwater_coordinator::{Caller, Identity, Join, Joined, Profile, Protocol};

/// A client that commits by hand, and is no member.
pub const OUTSIDER: Caller =
    Caller { identity: Identity { member_id: "", instance_id: None }, generation: -1 };

/// The first request of a consumer that subscribes to these topics.
pub fn consumer(topics: &[&str]) -> Join {
    let mut metadata = [&[0, 0][..], &(topics.len() as u32).to_be_bytes()].concat();
    for topic in topics {
        metadata.extend((topic.len() as u16).to_be_bytes());
        metadata.extend(topic.bytes());
    }
    let profile = Profile {
        instance_id: None,
        client_id: "client".into(),
        client_host: "host".into(),
        session_timeout: Duration::from_secs(10),
        rebalance_timeout: Duration::from_secs(60),
        protocols: vec![Protocol { name: "range".into(), metadata: metadata.into() }],
    };
    Join {
        member_id: String::new(),
        protocol_type: "consumer".into(),
        profile,
        can_rejoin_with_id: false,
        can_skip_assignment: false,
    }
}

/// A member, as it names itself once it has joined.
pub fn caller(joined: &Joined) -> Caller<'_> {
    let identity = Identity { member_id: &joined.member_id, instance_id: None };
    Caller { identity, generation: joined.generation }
}
