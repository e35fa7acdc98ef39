//! `tidegate explain`

use serde_json::{Value, json};

use crate::admin::{BROKEN, column, overview};
use crate::support::*;

const SHOP: &str = "{
    api_keys keys.csv
    client_ip_from_header X-Forwarded-For { trusted_proxy 127.0.0.9 }
}
shop.example {
    respond 200
    rate_limit { name site; rate 100/h }
    location /login {
        rate_limit { name login; rate 9/h; only { request.method POST } }
    }
    location /api {
        rate_limit { name api; key caller; rate 10/h; cost 2; tier pro { rate 50/h } }
        rate_limit { name users; key request.header.X-User; rate 5/h }
    }
}
";
const KEYS: &str = "key,name,tier\nsecret-of-bob,bob,pro\n";

/// The arguments are split at spaces.
fn explain(config: &str, line: &str) -> Setup {
    let setup = Setup::command(&["explain", "--config", "shop.conf"]);
    setup
        .args(&line.split(' ').collect::<Vec<_>>())
        .file("shop.conf", config)
        .file("keys.csv", KEYS)
}

fn report(line: &str) -> Value {
    explain(SHOP, line).args(&["--json"]).output().exited(0).json()
}

#[test]
fn each_of_the_hosts_rules_applies_or_is_skipped() {
    let report = report("-X POST http://shop.example/login");
    assert_eq!(column(&report["applies"], "name"), json!(["site", "login"]));
    assert_eq!(column(&report["skipped"], "name"), json!(["api", "users"]));
}

#[test]
fn a_skipped_rule_says_why() {
    for (path, cause) in [("/login", "only"), ("/api", "key"), ("/", "location")] {
        let skipped = &report(&format!("http://shop.example{path}"))["skipped"];
        assert_contains(skipped[0]["reason"].as_str().unwrap(), cause);
    }
}

#[test]
fn a_rule_that_applies_has_its_line_key_tier_limit_and_cost() {
    let api = &report("-H X-Api-Key:secret-of-bob http://shop.example/api/items")["applies"][1];
    assert_eq!(["place", "key", "tier"].map(|name| &api[name]), ["shop.conf:12", "bob", "pro"]);
    assert_contains(api["limit"].as_str().unwrap(), "50");
    assert_eq!(api["cost"], 2);
}

#[test]
fn the_words_name_the_host_the_location_and_the_rules() {
    let text = explain(SHOP, "-X POST http://shop.example/login").output().exited(0).stdout;
    for part in ["shop.example", "/login", "login (shop.conf:9)", "api (shop.conf:12)"] {
        assert_contains(&text, part);
    }
}

#[test]
fn a_forwarded_address_counts_only_from_a_trusted_proxy() {
    for (from, key) in [("127.0.0.9", "127.0.0.7"), ("127.0.0.8", "127.0.0.8")] {
        let line = format!("--from {from} -H X-Forwarded-For:127.0.0.7 http://shop.example/");
        assert_eq!(report(&line)["applies"][0]["key"], key);
    }
}

#[test]
fn it_names_the_rules_that_the_proxy_charges() {
    let proxy = Setup::run(SHOP).file("keys.csv", KEYS).start();
    let allowed = || column(&column(&overview(&proxy)["rules"], "counters"), "allowed");
    let names = column(&overview(&proxy)["rules"], "name");
    for path in ["/", "/login", "/loginx", "/a/../%6Cogin", "//LOGIN/", "/api/x?y=1"] {
        let before = allowed();
        assert_eq!(proxy.status(&post(path, "").host("shop.example")), 200);
        let after = allowed();
        let charged = (0..4).filter(|index| before[index] != after[index]);
        let explained = report(&format!("-X POST http://shop.example{path}"));
        assert_eq!(
            column(&explained["applies"], "name"),
            charged.map(|index| names[index].clone()).collect::<Value>(),
            "{path}"
        );
    }
}

#[test]
fn it_names_the_upstream_and_sends_it_nothing() {
    let upstream = Upstream::start();
    let config = format!("* {{ proxy {} }}", upstream.url());
    let text = explain(&config, "/").output().exited(0).stdout;
    assert_contains(&text, &upstream.url());
    assert_eq!(upstream.connections(), 0);
}

#[test]
fn an_unknown_host_meets_no_rule() {
    let report = report("http://other.example/");
    assert_eq!(report["applies"], json!([]));
    assert_contains(report["error"].as_str().unwrap(), "no host");
}

#[test]
fn a_request_that_would_get_400_meets_no_rule() {
    let report = report("-H X-User:ann -H X-User:bob http://shop.example/api");
    assert_eq!(report["applies"], json!([]));
    assert!(report["error"].is_string());
}

#[test]
fn a_bad_argument_is_a_usage_error() {
    for line in ["-H no-colon /", "--from nowhere /", "http://"] {
        explain(SHOP, line).output().exited(2);
    }
}

#[test]
fn a_bad_config_is_reported() {
    assert_contains(&explain(BROKEN, "/").output().exited(1).stderr, "shop.conf");
}

#[test]
fn a_rule_is_listed_for_each_value_of_its_key() {
    let setup = explain(&rule("rate 1/h; key request.query.id"), "--json /?id=a&id=b&id=a");
    assert_eq!(column(&setup.output().exited(0).json()["applies"], "key"), json!(["a", "b"]));
}
