use serde_json::json;

use crate::server::Server;

const LOG: &str = "topics/t-0/00000000000000000000.log";

#[test]
fn a_base_serves_its_own_files_in_any_range_until_it_is_deleted() {
    let server = Server::start();
    for letter in ["a", "b", "c"] {
        server.ok("POST /v1/topics/t/raw", letter.repeat(900_000));
    }
    let accept = [("accept", "application/vnd.kafka.batches")];
    let stored = server.send("GET /v1/topics/t/partitions/0/records", &accept, "").bytes;
    let reply = server.call("POST /v1/bases", "");
    let base = reply.json();
    assert_eq!((reply.status, &base["files"][0]["identity"]), (201, &json!(null)));
    assert_eq!(
        [&base["files"][1]["path"], &base["files"][1]["bytes"]],
        [&json!(LOG), &json!(stored.len())]
    );
    server.call("DELETE /v1/topics/t", "");

    let root = format!("/v1/bases/{}", base["id"].as_str().unwrap());
    let get = |path: &str| server.call(&format!("GET {root}/files/{path}"), "");
    assert!(get(LOG).bytes == stored);
    assert!(get(&format!("{LOG}?from=7&bytes=2000000")).bytes == stored[7..2_000_007]);
    assert!(get(&format!("{LOG}?from=2500000&bytes=1GiB")).bytes == stored[2_500_000..]);
    assert!(get(&format!("{LOG}?from={}", stored.len())).bytes.is_empty());
    get(&format!("{LOG}?from=9000000")).refused("400 invalid_request", "within");
    for path in ["journal/slot-0000.wal", "..%2F..%2Fjournal%2Fsnapshot", "topics"] {
        get(path).refused("404 base_not_found", "manifest");
    }
    assert_eq!(server.call(&format!("DELETE {root}"), "").status, 204);
    get(LOG).refused("404 base_not_found", "take a new one");
}
