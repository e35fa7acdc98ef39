//! What is logged, at which level and in which format.

use crate::support::*;

/// The whole log of a run in which one key is exhausted and two more find the registry full.
fn logs(prepare: impl FnOnce(Setup) -> Setup) -> String {
    let config = rule("name api; rate 1/h; key request.header.X-Api-Key; max_buckets 1");
    let proxy = prepare(Setup::run(config)).start();
    for key in ["secret-a", "secret-a", "secret-b", "secret-c"] {
        proxy.send(&get("/").header("X-Api-Key", key).from("127.4.5.6"));
    }
    proxy.stop().stderr
}

fn at_level(level: &str) -> String {
    logs(|setup| setup.args(&["--log-level", level]))
}

fn lines_with<'a>(logs: &'a str, text: &str) -> Vec<&'a str> {
    logs.lines().filter(|line| line.contains(text)).collect()
}

#[test]
fn debug_logs_an_exhausted_bucket_with_its_rule() {
    let logs = at_level("debug");
    let [line] = lines_with(&logs, "bucket exhausted")[..] else { panic!("{logs}") };
    assert_contains(line, "DEBUG");
    assert_contains(line, "api");
}

#[test]
fn an_exhausted_bucket_is_not_logged_by_default() {
    assert_lacks(&logs(|setup| setup), "bucket exhausted");
}

#[test]
fn rust_log_sets_the_level() {
    assert_contains(&logs(|setup| setup.env("RUST_LOG", "debug")), "bucket exhausted");
}

#[test]
fn a_full_registry_is_one_warning_however_many_it_refuses() {
    let logs = logs(|setup| setup);
    let [line] = lines_with(&logs, "registry full")[..] else { panic!("{logs}") };
    assert_contains(line, "WARN");
    assert_contains(line, "api");
}

#[test]
fn each_rule_warns_of_its_own_full_registry() {
    let tiny = "rate_limit { rate 1/h; key uri; max_buckets 1 }";
    let proxy =
        Tidegate::start(site(&format!("location /a {{ {tiny} }}\nlocation /b {{ {tiny} }}")));
    for path in ["/a/1", "/a/2", "/b/1", "/b/2"] {
        proxy.get(path);
    }
    assert_eq!(lines_with(&proxy.stop().stderr, "registry full").len(), 2);
}

#[test]
fn no_key_or_address_is_logged() {
    let logs = at_level("debug");
    assert_lacks(&logs, "secret-");
    assert_lacks(&logs, "127.4.5.6");
}

#[test]
fn a_closed_connection_and_a_failed_request_say_why() {
    let nobody = Port::reserve();
    let config = format!("{{ timeouts {{ idle 100ms }} }}\n* {{ proxy http://{nobody} }}");
    let proxy = Setup::run(config).args(&["--log-level", "debug"]).start();
    let mut client = proxy.connect();
    assert_eq!(client.send(&get("/")).status(), 502);
    proxy.log_line("request failed: no upstream could be reached");
    proxy.log_line("connection closed: no request came within the `idle` timeout");
}

#[test]
fn the_listeners_are_announced_whatever_the_level() {
    let logs = at_level("error");
    assert_contains(&logs, "listening on http://127.0.0.1:");
    assert_lacks(&logs, "registry full");
}

#[test]
fn every_line_of_a_json_log_is_an_object() {
    let logs = logs(|setup| setup.args(&["--log-format", "json", "--log-level", "debug"]));
    assert_contains(&logs, "bucket exhausted");
    for line in logs.lines() {
        let parsed = serde_json::from_str::<serde_json::Value>(line);
        assert!(parsed.is_ok_and(|value| value.is_object()), "{line}");
    }
}

#[test]
fn a_log_that_is_not_a_terminal_has_no_colour() {
    assert_lacks(&at_level("debug"), "\x1b");
}
