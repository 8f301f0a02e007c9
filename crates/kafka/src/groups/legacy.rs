//! The versions that Kafka 4 dropped, and `kafka-protocol` with it: OffsetCommit 0 and 1, and
//! OffsetFetch 0. Sarama still commits with version 1 unless it is told otherwise.
//!
//! Their replies are laid out as those of the next version that the library has.

use bytes::{Buf, Bytes};
use kafka_protocol::messages::offset_commit_request::{
    OffsetCommitRequestPartition, OffsetCommitRequestTopic,
};
use kafka_protocol::messages::{GroupId, OffsetCommitRequest, TopicName};
use kafka_protocol::protocol::StrBytes;

use super::offsets::{catch_up_on_offsets, offset_commit, offset_fetch};
use super::refusals;
use crate::Context;
use crate::error::{Failure, Fault};
use crate::reply::Reply;
use crate::request::{Answer, decode};

fn any_commit(mut body: Bytes, version: i16) -> Result<OffsetCommitRequest, Fault> {
    match version {
        ..2 => old_commit(&mut body, version)
            .ok_or_else(|| Fault::Malformed("it is not a whole OffsetCommit".into())),
        _ => decode(body, version),
    }
}

/// OffsetCommit, in any version.
pub(crate) fn any_offset_commit(cx: Context, body: Bytes) -> Answer {
    Box::pin(async move {
        let request = any_commit(body, cx.version)?;
        Reply::encode(&offset_commit(&cx, request).await, cx.version.max(2)).map(Some)
    })
}

/// OffsetFetch, in any version.
pub(crate) fn any_offset_fetch(cx: Context, body: Bytes) -> Answer {
    Box::pin(async move {
        let version = cx.version.max(1);
        let request = decode(body, version)?;
        catch_up_on_offsets(&cx, &request).await?;
        Reply::encode(&offset_fetch(&cx, request).await, version).map(Some)
    })
}

pub(crate) fn refuse_any_offset_commit(
    cx: &Context,
    body: Bytes,
    why: Failure,
) -> Result<Reply, Fault> {
    Reply::encode(&refusals::offset_commit(any_commit(body, cx.version)?, why), cx.version.max(2))
}

/// Reads an OffsetCommit of version 0 or 1.
pub fn old_commit(body: &mut Bytes, version: i16) -> Option<OffsetCommitRequest> {
    let mut request = OffsetCommitRequest::default().with_group_id(GroupId(string(body)?));
    if version == 1 {
        request.generation_id_or_member_epoch = body.try_get_i32().ok()?;
        request.member_id = string(body)?;
    }
    for _ in 0..body.try_get_i32().ok()? {
        let mut topic = OffsetCommitRequestTopic::default().with_name(TopicName(string(body)?));
        for _ in 0..body.try_get_i32().ok()? {
            let partition = OffsetCommitRequestPartition::default()
                .with_partition_index(body.try_get_i32().ok()?)
                .with_committed_offset(body.try_get_i64().ok()?);
            if version == 1 {
                let _commit_timestamp = body.try_get_i64().ok()?;
            }
            topic.partitions.push(partition.with_committed_metadata(Some(string(body)?)));
        }
        request.topics.push(topic);
    }
    Some(request)
}

/// Null is read as empty.
fn string(body: &mut Bytes) -> Option<StrBytes> {
    let length = usize::try_from(body.try_get_i16().ok()?).unwrap_or(0);
    StrBytes::from_utf8((length <= body.len()).then(|| body.split_to(length))?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_commits_are_read_whole_or_not_at_all() {
        let topic = b"\0\0\0\x01\0\x01t\0\0\0\x01\0\0\0\x02\0\0\0\0\0\0\0\x09";
        let v0 = [&b"\0\x01g"[..], topic, b"\0\x01n"].concat();
        let v1 = [&b"\0\x01g\0\0\0\x05\0\x01m"[..], topic, &[0xff; 8], b"\0\x01n"].concat();
        for (version, body, generation) in [(0, Bytes::from(v0), -1), (1, v1.into(), 5)] {
            let request = old_commit(&mut body.clone(), version).unwrap();
            let partition = &request.topics[0].partitions[0];
            assert_eq!(request.generation_id_or_member_epoch, generation);
            assert_eq!((partition.partition_index, partition.committed_offset), (2, 9));
            assert_eq!(partition.committed_metadata.as_deref(), Some("n"));
            assert!(
                (0..body.len()).all(|end| old_commit(&mut body.slice(..end), version).is_none())
            );
        }
    }
}
