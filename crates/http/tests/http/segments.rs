use serde_json::json;

use crate::server::{Server, column};

fn with_segments(count: usize) -> Server {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"partitions":3,"config":{"segment.bytes":"1KiB"}}"#);
    for _ in 0..count {
        server.ok("POST /v1/topics/t/raw?partition=0", "x".repeat(1024));
    }
    server
}

#[test]
fn segments_are_listed_oldest_first_a_page_of_partitions_at_a_time() {
    let server = with_segments(3);
    let first = server.get("/v1/topics/t/segments?max_partitions=2");
    let segments = &first["partitions"][0]["segments"];
    assert_eq!([&segments[0]["base_offset"], &segments[2]["next_offset"]], [0, 3]);
    assert_eq!(first["next_partition"], 2);
    let last = server.get("/v1/topics/t/segments?first_partition=2");
    assert_eq!(column(&last["partitions"], "partition"), "2");
    assert_eq!(last["partitions"][0]["segments"], json!([]));
    assert!(last["next_partition"].is_null());
    assert_eq!(server.call("GET /v1/topics/missing/segments", "").status, 404);
}

#[test]
fn many_segments_are_listed_in_runs_that_add_up() {
    let server = with_segments(101);
    let list = server.get("/v1/topics/t/segments");
    let runs = list["partitions"][0]["segments"].as_array().unwrap();
    let sum = |field: &str| runs.iter().map(|run| run[field].as_u64().unwrap()).sum::<u64>();
    assert_eq!((runs.len(), sum("count")), (51, 101));
    assert_eq!(server.get("/v1/topics/t")["partitions"][0]["bytes"], sum("bytes"));
}
