//! The document against the routes. `scripts/test-openapi` holds replies against it too.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::server::{Reply, Server};

/// Each operation's description, with a method and a path that reach it.
fn operations(document: &Value) -> Vec<(String, &Value)> {
    let mut all = Vec::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        let fill = |segment| if str::starts_with(segment, '{') { "0" } else { segment };
        let path = Vec::from_iter(path.split('/').map(fill)).join("/");
        for (method, operation) in item.as_object().unwrap() {
            all.push((format!("{} {path}", method.to_uppercase()), operation));
        }
    }
    assert!(all.len() >= 30);
    all
}

/// The names that the refusal of an unknown one offers.
fn offered(reply: &Reply, code: &str) -> BTreeSet<String> {
    let problem = reply.refused(&format!("400 {code}"), "nonsense");
    let list = problem["detail"].as_str().unwrap().split_once(" here are ");
    list.into_iter().flat_map(|(_, list)| list.split(", ")).map(str::to_owned).collect()
}

fn resolve<'a>(document: &'a Value, reference: &Value) -> &'a Value {
    let pointer = &reference.as_str().unwrap()[1..];
    document.pointer(pointer).unwrap_or_else(|| panic!("{pointer} is not in the document"))
}

#[test]
fn every_operation_has_its_own_name_and_a_way_to_succeed() {
    let document = Server::start().get("/openapi.json");
    let mut names = BTreeSet::new();
    for (line, operation) in operations(&document) {
        assert!(operation["summary"].is_string(), "{line}");
        assert!(names.insert(operation["operationId"].as_str().unwrap()), "{line}");
        let mut statuses = operation["responses"].as_object().unwrap().keys();
        assert!(statuses.any(|status| status.starts_with('2')), "{line}");
    }
}

#[test]
fn every_reference_leads_somewhere() {
    let document = Server::start().get("/openapi.json");
    let mut unseen = vec![&document];
    while let Some(value) = unseen.pop() {
        if let Some(reference) = value.get("$ref") {
            assert!(resolve(&document, reference).is_object());
        }
        unseen.extend(value.as_array().into_iter().flatten());
        unseen.extend(value.as_object().into_iter().flat_map(|members| members.values()));
    }
}

#[test]
fn the_described_parameters_are_those_that_a_route_takes() {
    let server = Server::start();
    let document = server.get("/openapi.json");
    for (line, operation) in operations(&document).iter().filter(|it| it.0.contains(" /v1/")) {
        let parameters = operation["parameters"].as_array().into_iter().flatten();
        let in_query = parameters.filter(|parameter| parameter["in"] == "query");
        let described = in_query.map(|parameter| parameter["name"].as_str().unwrap().to_owned());
        let reply = server.call(&format!("{line}?nonsense=1"), "");
        assert_eq!(offered(&reply, "unknown_parameter"), described.collect(), "{line}");
    }
}

#[test]
fn the_described_fields_are_those_that_a_route_takes() {
    let server = Server::start();
    let document = server.get("/openapi.json");
    for (line, operation) in operations(&document) {
        let body = &operation["requestBody"]["content"]["application/json"]["schema"];
        let schema = match body.get("$ref") {
            None => continue,
            Some(_) if operation["operationId"] == "produce" => {
                &document["components"]["schemas"]["NewRecord"]
            }
            Some(reference) => resolve(&document, reference),
        };
        let described = schema["properties"].as_object().into_iter().flat_map(|it| it.keys());
        let reply = server.call(&line, r#"{"nonsense":1,"value":1}"#);
        assert_eq!(offered(&reply, "unknown_field"), described.cloned().collect(), "{line}");
    }
}

#[test]
fn the_described_codes_are_those_of_the_manual() {
    let document = Server::start().get("/openapi.json");
    let codes = &document["components"]["schemas"]["Problem"]["properties"]["code"]["enum"];
    let described = codes.as_array().unwrap().iter().map(|code| code.as_str().unwrap());
    let (_, table) = include_str!("../../../../docs/http.md").split_once("| Status |").unwrap();
    let cells = table.lines().skip(2).map_while(|row| row.split('|').nth(2));
    let listed = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    assert_eq!(BTreeSet::from_iter(described), BTreeSet::from_iter(listed));
}
