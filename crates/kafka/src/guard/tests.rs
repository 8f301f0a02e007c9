//! Requests are made up from the schemas. The library must read each to its last byte and write the
//! same bytes back, so that no schema can differ from the decoder that it guards.

use std::ops::RangeInclusive;

use fastrand::Rng;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::Request;

use super::*;
use crate::calls::CALLS;

struct Maker {
    rng: Rng,
    version: i16,
    is_flexible: bool,
    out: Vec<u8>,
}

impl Maker {
    /// Writes a small length, and returns it.
    fn length(&mut self, width: usize) -> usize {
        let length = self.rng.u8(0..3);
        if !self.is_flexible {
            self.out.extend(&[0; 3][..width - 1]);
        }
        self.out.push(length + u8::from(self.is_flexible));
        length.into()
    }

    fn field(&mut self, field: &Field) {
        match *field {
            // These are valid as booleans and as text.
            Field::Fixed(bytes) => self.out.extend((0..bytes).map(|_| self.rng.u8(0..2))),
            Field::Str | Field::Blob => {
                let length = self.length(if let Field::Str = field { 2 } else { 4 });
                self.field(&Field::Fixed(length));
            }
            Field::Each(fields) => (0..self.length(4)).for_each(|_| self.structure(fields)),
            Field::List(item) => (0..self.length(4)).for_each(|_| self.field(item)),
            Field::Since(first, fields) if self.version >= first => self.fields(fields),
            Field::Until(last, fields) if self.version <= last => self.fields(fields),
            Field::Struct(fields) => self.structure(fields),
            Field::Since(..) | Field::Until(..) | Field::Tag(..) => {}
        }
    }

    fn fields(&mut self, fields: &[Field]) {
        fields.iter().for_each(|field| self.field(field));
    }

    fn structure(&mut self, fields: &[Field]) {
        self.fields(fields);
        if !self.is_flexible {
            return;
        }
        let known = fields.iter().filter_map(|field| match *field {
            Field::Tag(tag, first, inner) if self.version >= first => Some((tag as u8, inner)),
            _ => None,
        });
        let mut tags = Vec::from_iter(known.chain([(99, &Field::Fixed(3))]));
        tags.retain(|_| self.rng.bool());
        self.out.push(tags.len() as u8);
        for (tag, inner) in tags {
            self.out.extend([tag, 0]);
            let start = self.out.len();
            self.field(inner);
            self.out[start - 1] = (self.out.len() - start) as u8;
        }
    }
}

fn check_body(key: ApiKey, version: i16, body: &[u8]) -> Result<Checked, Fault> {
    let header = &[0, 1, b'c', 0][..2 + key.request_header_version(version) as usize];
    check(key, version, &[header, body].concat().into())
}

fn agrees_with_library<R: Request>(key: ApiKey, versions: RangeInclusive<i16>) {
    for version in versions.filter(|version| *version >= R::VERSIONS.min) {
        for seed in 0..24 {
            let case = format!("{key:?} v{version}, seed {seed}");
            let (rng, is_flexible) = (Rng::with_seed(seed), R::header_version(version) >= 2);
            let mut maker = Maker { rng, version, is_flexible, out: Vec::new() };
            maker.structure(schemas::of(key).unwrap());
            let Maker { mut rng, out: body, .. } = maker;

            let mut checked = check_body(key, version, &body).expect(&case);
            let mut written = Vec::new();
            let request = R::decode(&mut checked.body, version).expect(&case);
            request.encode(&mut written, version).expect(&case);
            assert_eq!(written, body, "{case}");

            for length in 0..body.len() {
                assert!(check_body(key, version, &body[..length]).is_err(), "{case}: {length}");
            }
            for _ in 0..body.len().min(40) {
                let mut mutant = body.clone();
                for _ in 0..rng.u8(1..4) {
                    mutant[rng.usize(..body.len())] = [0, 1, 2, 0x7f, 0x80, 0xff][rng.usize(..6)];
                }
                // If the two lost step, the decoder would abort here, or read what was not checked.
                let Ok(mut checked) = check_body(key, version, &mutant) else { continue };
                if R::decode(&mut checked.body, version).is_ok() {
                    let read = mutant.len() - checked.body.len();
                    assert!(check_body(key, version, &mutant[..read]).is_ok(), "{case}");
                    assert!(check_body(key, version, &mutant[..read - 1]).is_err(), "{case}");
                }
            }
        }
    }
}

#[test]
fn every_schema_agrees_with_the_library_on_whole_cut_and_mutated_requests() {
    let mut tested = Vec::new();
    macro_rules! test {
        ($($request:ident $($last:literal)?),*) => {$(
            let key = ApiKey::try_from($request::KEY).unwrap();
            let served = CALLS.iter().find(|call| call.key == key).map(|call| call.versions.clone());
            agrees_with_library::<$request>(key, served $(.or(Some(0..=$last)))? .unwrap());
            tested.push(key);
        )*};
    }
    test!(
        ProduceRequest, FetchRequest, ListOffsetsRequest, MetadataRequest, ApiVersionsRequest,
        InitProducerIdRequest, OffsetForLeaderEpochRequest, FindCoordinatorRequest,
        JoinGroupRequest, SyncGroupRequest, HeartbeatRequest, LeaveGroupRequest,
        OffsetCommitRequest, OffsetFetchRequest, OffsetDeleteRequest, ListGroupsRequest,
        DescribeGroupsRequest, DeleteGroupsRequest, CreateTopicsRequest, DeleteTopicsRequest,
        CreatePartitionsRequest, DeleteRecordsRequest, DescribeConfigsRequest, AlterConfigsRequest,
        IncrementalAlterConfigsRequest, DescribeClusterRequest, DescribeLogDirsRequest,
        AddPartitionsToTxnRequest 5, AddOffsetsToTxnRequest 4, EndTxnRequest 4,
        TxnOffsetCommitRequest 4, DescribeProducersRequest 0, DescribeTransactionsRequest 0,
        ListTransactionsRequest 1, SaslHandshakeRequest, SaslAuthenticateRequest,
        AlterPartitionReassignmentsRequest, ListPartitionReassignmentsRequest
    );
    assert!(CALLS.iter().all(|call| tested.contains(&call.key)));
}

#[test]
fn elements_are_bounded_even_if_their_bytes_are_there() {
    let names = |count: usize| [&(count as u32).to_be_bytes()[..], &vec![0; 2 * count]].concat();
    assert!(check_body(ApiKey::Metadata, 1, &names(MAX_ELEMENTS)).is_ok());
    assert!(check_body(ApiKey::Metadata, 1, &names(MAX_ELEMENTS + 1)).is_err());
}

#[test]
fn a_known_tagged_field_cannot_misstate_its_size() {
    // No topics, none forgotten, no rack, and then the cluster id "a" under tag 0.
    let fetch = |size| [&[0; 25][..], &[1, 1, 1, 1, 0, size, 2, b'a', 0]].concat();
    let passes = [1, 2, 3].map(|size| check_body(ApiKey::Fetch, 12, &fetch(size)).is_ok());
    assert_eq!(passes, [false, true, false]);
}
