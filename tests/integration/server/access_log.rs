//! The access log.

use std::fs;

use serde_json::{Value, json};

use super::*;

const LOG: &str = "access_log access.log";
const LIMITED: &str =
    "respond 200 hello\nrate_limit { name api; rate 1/h; key request.header.X-Key }";

fn entries(proxy: &Tidegate, count: usize) -> Vec<Value> {
    proxy
        .lines("access.log", count)
        .iter()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[track_caller]
fn assert_fields(entry: &Value, expected: &Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(entry.get(name), Some(value), "{name} in {entry}");
    }
}

fn keyed(key: &str) -> Request {
    get("/").header("X-Key", key)
}

#[test]
fn it_is_off_by_default() {
    let proxy = start("", "respond 200");
    proxy.get("/");
    assert_eq!(proxy.stop().stdout, "");
}

#[test]
fn every_line_is_on_stdout_by_the_exit() {
    let proxy = start("access_log stdout", "respond 200");
    proxy.admitted(20, &get("/"));
    assert_eq!(proxy.stop().stdout.lines().count(), 20);
}

#[test]
fn a_json_line_describes_the_request_and_its_response() {
    let port = Port::reserve();
    let proxy = Setup::run(config(LOG, LIMITED)).args(&["--listen", &port.to_string()]).start();
    proxy.send(
        &get("/a?b")
            .from("127.0.0.2")
            .header("Referer", "/from")
            .header("User-Agent", "test")
            .header("X-Key", "k"),
    );
    let entry = &entries(&proxy, 1)[0];
    assert_fields(
        entry,
        &json!({
            "client": "127.0.0.2", "method": "GET", "host": "localhost", "port": port.number(),
            "target": "/a?b", "protocol": "HTTP/1.1", "status": 200, "bytes": 5, "referer": "/from",
            "user_agent": "test", "verdict": "admitted", "rule": null, "key": null, "wait": null,
        }),
    );
    assert!(!entry["time"].is_null() && entry["duration"].is_number(), "{entry}");
}

#[test]
fn a_refusal_has_its_rule_key_and_wait() {
    let proxy = start(LOG, LIMITED);
    proxy.admitted(2, &keyed("k"));
    let entry = &entries(&proxy, 2)[1];
    assert_fields(
        entry,
        &json!({"status": 429, "verdict": "refused", "rule": "api", "key": entry["rules"][0]["key"]}),
    );
    assert!((3500.0..=3600.0).contains(&entry["wait"].as_f64().unwrap()), "{entry}");
}

#[test]
fn keys_appear_as_hashes_that_tell_them_apart() {
    let proxy = start(LOG, LIMITED);
    for key in ["secret-a", "secret-a", "secret-b"] {
        proxy.send(&keyed(key));
    }
    let rules: Vec<_> = entries(&proxy, 3).iter().map(|entry| entry["rules"][0].clone()).collect();
    assert_eq!(rules[0]["name"], "api");
    assert!(rules[0]["key"] == rules[1]["key"] && rules[0]["key"] != rules[2]["key"], "{rules:?}");
    assert_lacks(&proxy.lines("access.log", 3).concat(), "secret");
}

#[test]
fn a_request_that_reached_no_rule_is_unchecked() {
    let proxy = start(LOG, LIMITED);
    proxy.get("/..%2Fx");
    assert_fields(&entries(&proxy, 1)[0], &json!({"status": 400, "verdict": "unchecked"}));
}

#[test]
fn the_client_is_the_one_behind_a_trusted_proxy() {
    let proxy = start(
        &format!("{LOG}\nclient_ip_from_header X-Real-IP {{ trusted_proxy 127.0.0.1 }}"),
        LIMITED,
    );
    Http2::connect(proxy.address()).get("/a", &[("x-real-ip", "192.0.2.1")]);
    assert_fields(&entries(&proxy, 1)[0], &json!({"client": "192.0.2.1", "target": "/a"}));
}

#[test]
fn a_streamed_response_is_logged_when_it_ends() {
    let (proxy, upstream) = manual(LOG, "");
    let (mut client, mut server) = begin(&proxy, &upstream, &get("/"));
    server.write(format!("{CHUNKED}5\r\nfirst\r\n"));
    client.read_until("first");
    server.write("6\r\nsecond\r\n0\r\n\r\n");
    assert_fields(&entries(&proxy, 1)[0], &json!({"status": 200, "bytes": 11}));
}

#[test]
fn a_client_that_left_first_is_499() {
    let (proxy, upstream) = manual(LOG, "");
    let (client, _server) = begin(&proxy, &upstream, &get("/"));
    drop(client);
    assert_eq!(entries(&proxy, 1)[0]["status"], 499);
}

#[test]
fn the_combined_format_is_the_standard_one_and_then_the_verdict() {
    let proxy = start("access_log access.log { format combined }", LIMITED);
    proxy.admitted(2, &keyed("k").header("User-Agent", "test"));
    let lines = proxy.lines("access.log", 2);
    assert!(lines[0].starts_with("127.0.0.1 - - ["), "{}", lines[0]);
    assert_contains(&lines[0], r#"] "GET / HTTP/1.1" 200 5 "-" "test" verdict=admitted rule="#);
    assert_contains(&lines[0], " key=- wait=-");
    assert_contains(&lines[1], r#" verdict=refused rule="api" key="#);
    assert_contains(&lines[1], " wait=3");
}

#[test]
fn a_clients_bytes_cannot_break_a_line_of_either_format() {
    let request = get("/").header("User-Agent", b"a\" verdict=x \\ \t\xff");
    let proxy = start(LOG, LIMITED);
    proxy.send(&request);
    assert_contains(entries(&proxy, 1)[0]["user_agent"].as_str().unwrap(), "a\" verdict=x \\");

    let proxy = start("access_log access.log { format combined }", LIMITED);
    proxy.send(&request);
    assert_lacks(&proxy.lines("access.log", 1)[0], "a\" verdict=x");
}

#[test]
fn a_file_is_appended_to() {
    let proxy = Setup::run(config(LOG, LIMITED)).file("access.log", "{\"old\":true}\n").start();
    proxy.get("/");
    assert_eq!(entries(&proxy, 2)[0]["old"], true);
}

#[test]
fn either_signal_reopens_a_rotated_file() {
    let proxy = start(LOG, LIMITED);
    for signal in [Signal::USR1, Signal::HUP] {
        fs::rename(proxy.path("access.log"), proxy.path("rotated.log")).unwrap();
        proxy.signal(signal);
        eventually("there is a new file", || proxy.path("access.log").exists());
        eventually("it is written to", || {
            proxy.get("/");
            fs::metadata(proxy.path("access.log")).unwrap().len() > 0
        });
    }
}

#[test]
fn a_file_that_cannot_be_opened_fails_the_start() {
    let output = Setup::run(config("access_log gone/access.log", LIMITED)).on_free_ports().output();
    assert_contains(&output.exited(1).stderr, "gone/access.log");
}

#[test]
fn a_log_that_nobody_reads_blocks_no_request_and_its_losses_are_counted() {
    let directory = tempfile::TempDir::new().unwrap();
    Tool::new("mkfifo pipe").in_directory(&directory).stdout();
    let pipe = directory.path().join("pipe");
    let _unread = fs::File::options().read(true).write(true).open(&pipe).unwrap();
    let proxy = start(&format!("access_log \"{}\"", pipe.display()), "respond 200");
    let (mut client, request) =
        (proxy.connect(), get("/").header("User-Agent", "x".repeat(30_000)));
    eventually("lines are dropped", || {
        assert!((0..50).all(|_| client.send(&request).status() == 200));
        proxy.metrics().sum("tidegate_log_dropped_lines_total", &[]) > 0.0
    });
}
