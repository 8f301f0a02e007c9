use std::io::Read;

use serde_json::{Value, json};

use crate::server::{ADMIN_TOKEN as ADMIN, Reply, Server, column};

const COMMIT: &str = r#"{"offsets":[{"topic":"orders","partition":0,"offset":0}]}"#;
const RECEIPT: &str = r#"{"receipt":"00000000000000000000000000000000"}"#;
const TRANSACTION: &str = r#"{"records":[{"topic":"orders","key":"k","value":1}],
    "offsets":[{"group":"billing","topic":"orders","partition":0,"offset":0}]}"#;

/// Every operation, a good body for it, and each right that it needs. `open` needs no token, `root`
/// the admin's, and `user` any; that one must not name what its caller has no grant on.
const ROUTES: &[(&str, &str, &str)] = &[
    ("GET /healthz", "", "open"),
    ("GET /readyz", "", "open"),
    ("GET /openapi.json", "", "open"),
    ("GET /", "", "open"),
    ("GET /console/{file}", "", "open"),
    ("GET /metrics", "", "user"),
    ("GET /v1/whoami", "", "user"),
    ("GET /v1/cluster", "", "user"),
    ("GET /v1/topics", "", "user"),
    ("GET /v1/groups", "", "user"),
    ("GET /v1/retention", "", "user"),
    ("POST /v1/retention/pause", "", "root"),
    ("POST /v1/retention/resume", "", "root"),
    ("POST /v1/cluster/rebalance", "", "root"),
    ("DELETE /v1/cluster/nodes/{node}", "", "root"),
    ("POST /v1/bases", "", "root"),
    ("GET /v1/bases/{id}/files/{path}", "", "root"),
    ("DELETE /v1/bases/{id}", "", "root"),
    ("GET /v1/users", "", "root"),
    ("POST /v1/users", r#"{"name":"new","grants":[]}"#, "root"),
    ("GET /v1/users/{name}", "", "root"),
    ("DELETE /v1/users/{name}", "", "root"),
    ("GET /v1/topics/{topic}", "", "any:topics"),
    ("PUT /v1/topics/{topic}", "{}", "admin:topics"),
    ("PATCH /v1/topics/{topic}", "{}", "admin:topics"),
    ("DELETE /v1/topics/{topic}", "", "admin:topics"),
    ("GET /v1/topics/{topic}/records", "", "read:topics"),
    ("POST /v1/topics/{topic}/records", r#"{"key":"k","value":1}"#, "write:topics"),
    ("POST /v1/topics/{topic}/records/read", "", "read:topics"),
    ("POST /v1/topics/{topic}/raw", "1", "write:topics"),
    ("GET /v1/topics/{topic}/partitions/{partition}/records", "", "read:topics"),
    ("GET /v1/topics/{topic}/segments", "", "any:topics"),
    ("POST /v1/topics/{topic}/partitions/{partition}/trim", r#"{"before":0}"#, "admin:topics"),
    ("GET /v1/topics/{topic}/retention", "", "any:topics"),
    ("POST /v1/topics/{topic}/retention/preview", r#"{"config":{}}"#, "admin:topics"),
    ("POST /v1/topics/{topic}/retention/run", "", "admin:topics"),
    ("GET /v1/topics/{topic}/keys", "", "read:topics"),
    ("GET /v1/topics/{topic}/keys/{key}", "", "read:topics"),
    ("PUT /v1/topics/{topic}/keys/{key}", "1", "write:topics"),
    ("DELETE /v1/topics/{topic}/keys/{key}", "", "write:topics"),
    ("POST /v1/transactions", TRANSACTION, "write:topics read:topics read:groups"),
    ("GET /v1/groups/{group}", "", "any:groups"),
    ("PUT /v1/groups/{group}", r#"{"topics":["orders"]}"#, "read:groups read:topics"),
    ("DELETE /v1/groups/{group}", "", "admin:groups"),
    ("DELETE /v1/groups/{group}/topics/{topic}", "", "admin:groups any:topics"),
    ("POST /v1/groups/{group}/offsets", COMMIT, "read:groups read:topics"),
    (
        "POST /v1/groups/{group}/reset",
        r#"{"topic":"orders","to":"earliest"}"#,
        "read:groups read:topics",
    ),
    ("POST /v1/groups/{group}/poll", "{}", "read:groups read:topics"),
    ("POST /v1/groups/{group}/ack", RECEIPT, "read:groups"),
    ("POST /v1/groups/{group}/release", RECEIPT, "read:groups"),
    ("POST /v1/groups/{group}/extend", RECEIPT, "read:groups"),
];

impl Server {
    fn call_as(&self, token: &str, line: &str, body: impl AsRef<[u8]>) -> Reply {
        self.send(line, &[("authorization", &format!("Bearer {token}"))], body)
    }

    #[track_caller]
    fn ok_as(&self, token: &str, line: &str, body: &str) -> Value {
        let reply = self.call_as(token, line, body);
        assert!(matches!(reply.status, 200 | 201), "{line}: {}", reply.text());
        reply.json()
    }

    /// Makes a user from grants such as `read,write:topics=orders*`, and gives its token.
    #[track_caller]
    fn user(&self, name: &str, grants: &str) -> String {
        let grants = grants.split_whitespace().map(|grant| {
            let (rights, target) = grant.split_once(':').unwrap();
            let (kind, patterns) = target.split_once('=').unwrap();
            json!({ "allow": Vec::from_iter(rights.split(',')), kind: patterns })
        });
        let body = json!({ "name": name, "grants": Vec::from_iter(grants) }).to_string();
        self.ok_as(ADMIN, "POST /v1/users", &body)["token"].as_str().unwrap().to_owned()
    }
}

/// Every right on everything, less the one that is needed.
fn all_but(need: &str) -> String {
    let (right, kind) = need.split_once(':').unwrap();
    let all = ["read", "write", "admin"].map(|it| ["topics", "groups"].map(|on| (it, on)));
    let kept =
        all.concat().into_iter().filter(|it| it.1 != kind || (it.0 != right && right != "any"));
    kept.map(|(right, kind)| format!("{right}:{kind}=* ")).collect()
}

#[test]
fn every_route_needs_a_token_and_exactly_its_rights() {
    let server = Server::secured();
    let stranger = server.user("stranger", "read,write,admin:topics=x* read,write,admin:groups=x*");
    let mighty = server.user("mighty", "read,write,admin:topics=* read,write,admin:groups=*");
    let mut tokens = std::collections::BTreeMap::new();
    let mut token_with = |grants: String| {
        let name = format!("u{}", tokens.len());
        tokens.entry(grants).or_insert_with_key(|grants| server.user(&name, grants)).clone()
    };
    let document = server.get("/openapi.json");
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.len() > 20);
    for (path, methods) in paths {
        for (method, operation) in methods.as_object().unwrap() {
            let route = format!("{} {path}", method.to_uppercase());
            let listed = ROUTES.iter().find(|it| it.0 == route);
            let (_, body, needs) = listed.unwrap_or_else(|| panic!("add {route} to ROUTES"));
            let line = route.replace("{topic}", "orders").replace("{group}", "billing");
            let line = line.replace("{partition}", "0").replace(['{', '}'], "");
            assert_eq!(operation["security"] == json!([]), *needs == "open", "{route}");
            if *needs == "open" {
                assert!(![401, 403].contains(&server.call(&line, body).status), "{route}");
                continue;
            }
            let table = r#"{"config":{"cleanup.policy":"compact","table":true}}"#;
            server.ok_as(ADMIN, "PUT /v1/topics/orders", table);
            server.ok_as(ADMIN, "PUT /v1/groups/billing", r#"{"topics":["orders"]}"#);
            for reply in [server.call(&line, body), server.call_as("wrong", &line, body)] {
                reply.refused("401 unauthenticated", "token");
                assert!(reply.header("www-authenticate").starts_with("Bearer"));
            }
            let forbids = |token: &str| server.call_as(token, &line, body).status == 403;
            let enough = match *needs {
                "user" => {
                    let reply = server.call_as(&stranger, &line, body);
                    assert!(!reply.text().contains("orders") && !reply.text().contains("billing"));
                    stranger.clone()
                }
                "root" => {
                    assert!(forbids(&mighty), "{route}");
                    ADMIN.to_owned()
                }
                _ => {
                    assert!(forbids(&stranger), "{route}");
                    for need in needs.split(' ') {
                        assert!(forbids(&token_with(all_but(need))), "{route} without {need}");
                    }
                    let exact = needs.replace("any:", "write:").replace("topics", "topics=orders");
                    token_with(exact.replace("groups", "groups=billing"))
                }
            };
            let status = server.call_as(&enough, &line, body).status;
            assert!(status < 500 && ![401, 403].contains(&status), "{route}: {status}");
        }
    }
    server.call("GET /no/such/route", "").refused("401 unauthenticated", "Bearer TOKEN");
    server
        .send("GET /v1/topics", &[("authorization", "Basic YTpi")], "")
        .refused("401 unauthenticated", "bearer");
}

#[test]
fn names_that_a_user_has_no_grant_on_are_never_told() {
    let server = Server::secured();
    let shop = server.user("shop", "read,write,admin:topics=orders* read:groups=shop-*");
    for topic in ["orders", "secret"] {
        server.ok_as(ADMIN, &format!("POST /v1/topics/{topic}/records"), r#"{"value":1}"#);
    }
    for (group, topics) in
        [("secret-team", "orders"), ("shop-1", "orders\",\"secret"), ("shop-2", "secret")]
    {
        server.ok_as(
            ADMIN,
            &format!("PUT /v1/groups/{group}"),
            &format!(r#"{{"topics":["{topics}"]}}"#),
        );
    }
    for topic in ["secret", "missing"] {
        server
            .call_as(&shop, &format!("GET /v1/topics/{topic}"), "")
            .refused("403 forbidden", "no grant");
    }
    let leased = server.ok_as(ADMIN, "POST /v1/groups/shop-2/poll", "{}");
    let receipt = json!({ "receipt": leased["receipt"] }).to_string();
    for (line, body, status) in [
        ("GET /v1/topics", "", 200),
        ("GET /v1/groups", "", 200),
        ("GET /v1/groups/shop-1", "", 200),
        ("POST /v1/groups/shop-1/poll", "{}", 200),
        ("POST /v1/groups/shop-2/poll", "{}", 403),
        ("POST /v1/groups/shop-2/ack", &receipt, 403),
        ("POST /v1/groups/shop-2/release", &receipt, 403),
        ("GET /v1/topics/orders/retention", "", 200),
        ("POST /v1/topics/orders/partitions/0/trim", r#"{"before":1}"#, 409),
    ] {
        let reply = server.call_as(&shop, line, body);
        assert!(
            reply.status == status && !reply.text().contains("secret"),
            "{line}: {}",
            reply.text()
        );
    }
}

#[test]
fn a_condition_needs_read_and_a_refused_request_creates_nothing() {
    let server = Server::secured();
    let writer = server.user("writer", "write:topics=orders*");
    let both = r#"{"records":[{"topic":"orders","value":1},{"topic":"other","value":1}]}"#;
    server
        .call_as(&writer, "POST /v1/transactions", both)
        .refused("403 forbidden", "no write grant");
    let expecting = "POST /v1/topics/orders/raw?partition=0&expected_offset=0";
    server.call_as(&writer, expecting, "a").refused("403 forbidden", "no read grant");
    assert_eq!(server.ok_as(ADMIN, "GET /v1/topics", "")["topics"], json!([]));

    server.ok_as(
        ADMIN,
        "PUT /v1/topics/orders",
        r#"{"config":{"cleanup.policy":"compact","table":true}}"#,
    );
    let headers = [("authorization", &*format!("Bearer {writer}")), ("if-none-match", "*")];
    server
        .send("PUT /v1/topics/orders/keys/k", &headers, "1")
        .refused("403 forbidden", "no read grant");
}

#[test]
fn equal_idempotency_keys_of_two_users_do_not_meet_even_after_a_restart() {
    let server = Server::secured();
    let tokens = ["ann", "bob"].map(|name| server.user(name, "write:topics=orders"));
    let offsets = |server: &Server| {
        tokens.each_ref().map(|token| {
            let headers =
                [("authorization", &*format!("Bearer {token}")), ("idempotency-key", "k")];
            column(
                &server.send("POST /v1/topics/orders/raw", &headers, "a").json()["offsets"],
                "offset",
            )
        })
    };
    assert_eq!(offsets(&server), ["0", "1"]);
    assert_eq!(offsets(&server.restart_secured()), ["0", "1"]);
}

#[test]
fn deleting_a_user_ends_its_streams_and_uploads() {
    let server = Server::secured();
    let bearer = format!("Bearer {}", server.user("shop", "read,write:topics=orders"));
    server.ok_as(ADMIN, "PUT /v1/topics/orders", "{}");
    let follow =
        |bearer: &str| server.follow("/v1/topics/orders/records", &[("authorization", bearer)]);
    let (mut admins, mut shops) = (follow(&format!("Bearer {ADMIN}")), follow(&bearer));
    let mut upload = server.connect(&format!(
        "POST /v1/topics/orders/raw HTTP/1.1\r\nauthorization: {bearer}\r\n\
         expect: 100-continue\r\ncontent-length: 9\r\n\r\n"
    ));
    let mut go_ahead = [0; 25];
    upload.read_exact(&mut go_ahead).unwrap();
    assert!(go_ahead.starts_with(b"HTTP/1.1 100"));

    assert_eq!(server.call_as(ADMIN, "DELETE /v1/users/shop", "").status, 204);
    let mut status = [0; 12];
    upload.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 401");
    server.ok_as(ADMIN, "POST /v1/topics/orders/raw", "1");
    assert!(shops.event().unwrap().contains("unauthenticated"));
    assert_eq!((shops.event(), admins.record().1["value"].clone()), (None, json!(1)));
}

#[test]
fn a_foreign_host_is_let_in_only_with_authentication() {
    let server = Server::secured();
    let (bearer, host) = (("authorization", &*format!("Bearer {ADMIN}")), ("host", "log.example"));
    assert_eq!(server.send("GET /v1/whoami", &[bearer, host], "").json()["name"], "admin");
    let origin = ("origin", "https://other.example");
    server
        .send("GET /v1/whoami", &[bearer, origin], "")
        .refused("403 foreign_origin", "other.example");
    assert_eq!(Server::start().get("/v1/whoami")["name"], Value::Null);
}

#[test]
fn a_bad_user_is_refused_with_the_cause() {
    let server = Server::secured();
    for (name, grant, expected, words) in [
        ("admin", r#"{"allow":["read"],"topics":"a"}"#, "409 user_exists", "admin"),
        ("a b", r#"{"allow":["read"],"topics":"a"}"#, "400 invalid_name", "user"),
        ("a", r#"{"allow":[],"topics":"a"}"#, "400 invalid_request", "grants[0]"),
        ("a", r#"{"allow":["own"],"topics":"a"}"#, "400 invalid_request", "\"write\""),
        ("a", r#"{"allow":["read"]}"#, "400 invalid_request", "topics, groups"),
        ("a", r#"{"allow":["read"],"groups":""}"#, "400 invalid_request", "no group pattern"),
    ] {
        let body = format!(r#"{{"name":"{name}","grants":[{grant}]}}"#);
        server.call_as(ADMIN, "POST /v1/users", body).refused(expected, words);
    }
    server
        .call_as(ADMIN, "DELETE /v1/users/admin", "")
        .refused("400 invalid_request", "cannot be deleted");
    server.call_as(ADMIN, "DELETE /v1/users/a", "").refused("404 user_not_found", "\"a\"");
}
