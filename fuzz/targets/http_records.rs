//! The input is a JSON body, and also the raw bytes of a record. Each record must come back the
//! same from every form that it can be rendered in.

#![no_main]

use lowwater_http::fuzzing::{parse, render};
use lowwater_record::{Batch, BatchBuilder, Compression, Header, Record, Timestamp};

libfuzzer_sys::fuzz_target!(init: lowwater_fuzz::write_seeds(seeds), |input: &[u8]| check(input));

fn check(input: &[u8]) {
    let mut builder = BatchBuilder::with_capacity(input.len());
    let raw = Some(input);
    builder.push(Timestamp(0), raw, raw, &[Header { key: input, value: raw }]);
    parse(input, &mut |record| {
        let timestamp = record.timestamp.unwrap_or(Timestamp::NONE);
        builder.push(timestamp, record.key, record.value, record.headers);
    });
    let batch = builder.finish(Compression::None);
    for record in &Batch::parse(&batch).unwrap().decode(usize::MAX).unwrap() {
        for one_line in [false, true] {
            for json in render(&record, one_line) {
                assert!(!one_line || !json.iter().any(|byte| b"\r\n".contains(byte)));
                reads_back(&json, &record);
            }
        }
    }
}

fn reads_back(json: &[u8], record: &Record<'_>) {
    let mut count = 0;
    let is_accepted = parse(json, &mut |again| {
        assert_eq!((again.key, again.value), (record.key, record.value));
        assert_eq!(again.timestamp.unwrap_or(Timestamp::NONE), record.timestamp);
        assert!(record.headers().eq(again.headers.iter().copied()));
        count += 1;
    });
    assert!(is_accepted && count == 1, "{}", String::from_utf8_lossy(json));
}

fn seeds() -> Vec<Vec<u8>> {
    let records = [
        r#"{"value":{"a":[1,-2.5e3,true,null]},"key":"k","partition":0,"timestamp":1}"#,
        r#"{"value":null,"key":7,"headers":{"h":"1","i":null},"topic":"t","offset":3}"#,
        r#"{"value_text":"\n\u00e9\ud83d\ude00","timestamp":"2024-01-02T03:04:05.6+01:00"}"#,
        r#"{"value_base64":"/w==","key_base64":"/g","headers":[{"key":"h","value":"1"}]}"#,
        r#"{"value":"","headers":[{"key_base64":"/w==","value_base64":"/w=="}]}"#,
    ];
    let array = format!("[{}]", records.join(","));
    let many = [format!(r#"{{"records":{array}}}"#), array, records.join("\n")];
    let seeds = Vec::from_iter(records.map(String::from).into_iter().chain(many).map(Vec::from));
    assert!(seeds.iter().all(|seed| parse(seed, &mut |_| ())), "the seeds are good bodies");
    seeds
}
