//! Encodes a Fetch response as the library does, but shares the batches that it would copy.
//! Tagged fields are not written.

use bytes::BufMut;
use kafka_protocol::messages::FetchResponse;
use kafka_protocol::messages::fetch_response::PartitionData;
use kafka_protocol::protocol::HeaderVersion;

use crate::error::Fault;
use crate::reply::{Pieces, Reply, put_length};

struct Encoder {
    out: Pieces,
    version: i16,
    is_flexible: bool,
}

impl Encoder {
    fn length(&mut self, length: Option<usize>, width: usize) {
        put_length(&mut self.out.tail, length, width, self.is_flexible);
    }

    fn end_structure(&mut self) {
        if self.is_flexible {
            self.out.tail.put_u8(0);
        }
    }

    fn partition(&mut self, partition: &PartitionData) {
        self.out.tail.put_i32(partition.partition_index);
        self.out.tail.put_i16(partition.error_code);
        self.out.tail.put_i64(partition.high_watermark);
        self.out.tail.put_i64(partition.last_stable_offset);
        if self.version >= 5 {
            self.out.tail.put_i64(partition.log_start_offset);
        }
        self.length(partition.aborted_transactions.as_ref().map(Vec::len), 4);
        for aborted in partition.aborted_transactions.iter().flatten() {
            self.out.tail.put_i64(aborted.producer_id.0);
            self.out.tail.put_i64(aborted.first_offset);
            self.end_structure();
        }
        if self.version >= 11 {
            self.out.tail.put_i32(partition.preferred_read_replica.0);
        }
        // Some clients cannot read null records.
        let records = partition.records.clone().unwrap_or_default();
        self.length(Some(records.len()), 4);
        self.out.push(records);
        self.end_structure();
    }

    fn response(&mut self, response: &FetchResponse) {
        self.out.tail.put_i32(response.throttle_time_ms);
        if self.version >= 7 {
            self.out.tail.put_i16(response.error_code);
            self.out.tail.put_i32(response.session_id);
        }
        self.length(Some(response.responses.len()), 4);
        for topic in &response.responses {
            if self.version >= 13 {
                self.out.tail.put_slice(topic.topic_id.as_bytes());
            } else {
                self.length(Some(topic.topic.len()), 2);
                self.out.tail.put_slice(topic.topic.as_bytes());
            }
            self.length(Some(topic.partitions.len()), 4);
            topic.partitions.iter().for_each(|partition| self.partition(partition));
            self.end_structure();
        }
        self.end_structure();
    }
}

pub(crate) fn encode_fetched(response: &FetchResponse, version: i16) -> Result<Reply, Fault> {
    let is_flexible = FetchResponse::header_version(version) >= 1;
    let mut encoder = Encoder { out: Pieces::default(), version, is_flexible };
    encoder.response(response);
    Ok(Reply { is_flexible, body: encoder.out })
}

#[cfg(test)]
mod tests {
    use std::io::IoSlice;

    use bytes::{Buf, Bytes};
    use kafka_protocol::messages::TopicName;
    use kafka_protocol::messages::fetch_response::{AbortedTransaction, FetchableTopicResponse};

    use super::*;

    #[test]
    fn a_reply_is_what_the_library_writes_and_shares_its_batches() {
        let large = Bytes::from(vec![7; 70_000]);
        let aborted = vec![AbortedTransaction::default().with_first_offset(3)];
        let partition = PartitionData::default().with_high_watermark(9).with_log_start_offset(2);
        let partitions = vec![
            partition.clone().with_records(Some(large.clone())).with_aborted_transactions(None),
            partition.with_records(Some("few".into())).with_aborted_transactions(Some(aborted)),
        ];
        let topic = FetchableTopicResponse::default()
            .with_topic(TopicName("t".into()))
            .with_topic_id(uuid::Uuid::from_u128(5))
            .with_partitions(partitions);
        let response = FetchResponse::default().with_responses(vec![topic; 2]);
        for version in 4..=17 {
            let mut ours = encode_fetched(&response, version).unwrap().body;
            let mut slices = [IoSlice::new(&[]); 8];
            ours.chunks_vectored(&mut slices);
            assert_eq!(slices.iter().filter(|it| it.as_ptr() == large.as_ptr()).count(), 2);
            let theirs = Reply::encode(&response, version).unwrap().body.tail;
            assert!(ours.copy_to_bytes(ours.remaining()) == theirs, "version {version}");
        }
    }
}
