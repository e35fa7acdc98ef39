//! The admin listener: /health and /metrics.

use crate::support::*;

const ALLOWED: &str = "ferron_ratelimit_allowed";
const REJECTED: &str = "ferron_ratelimit_rejected";
const KEY_TYPE: &str = "ferron_ratelimit_key_type";
const DECISIONS: &str = "tidegate_ratelimit_decisions_total";

#[test]
fn health_is_ok_under_any_host() {
    let proxy = Tidegate::start(site(""));
    let response = get("/health").host("monitor.example").send_to(proxy.admin());
    assert_eq!(response.status(), 200);
    assert_contains(response.text(), "ok");
}

#[test]
fn an_unknown_admin_route_is_404() {
    let proxy = Tidegate::start(site(""));
    assert_eq!(get("/nothing").send_to(proxy.admin()).status(), 404);
}

#[test]
fn admin_routes_are_not_served_to_the_public() {
    let proxy = Tidegate::start("* { respond 200 site }");
    assert_eq!(proxy.get("/metrics").text(), "site");
    assert_eq!(proxy.get("/health").text(), "site");
}

#[test]
fn the_config_places_the_admin_listener() {
    let (public, admin) = (Port::reserve(), Port::reserve());
    let config = format!("{{ admin {{ listen {admin} }} }}\n{public} {{ respond 200 }}");
    let _proxy = Setup::run(config).start_as_configured();
    assert_eq!(get("/health").send_to(admin.address()).status(), 200);
}

#[test]
fn the_admin_flag_moves_it() {
    let admin = Port::reserve();
    let proxy = Tidegate::start(format!("{{ admin {{ listen {admin} }} }}\n{}", site("")));
    assert_eq!(get("/health").send_to(proxy.admin()).status(), 200);
    assert!(!admin.is_open());
}

#[test]
fn admin_false_turns_it_off() {
    let public = Port::reserve();
    let config = format!("{{ admin false }}\n{public} {{ respond 200 }}");
    assert_lacks(&Setup::run(config).start_as_configured().stop().stderr, "admin on");
}

#[test]
fn metrics_are_prometheus_text_with_each_series_once() {
    let shared = "rate_limit { name shared; rate 1/h }";
    let rules =
        format!("{shared}\nrate_limit {{ rate 1/h }}\nlocation /a {{ {shared}; {shared} }}");
    let proxy = Tidegate::start(site(&rules));
    proxy.admitted(2, &get("/a"));
    let response = get("/metrics").send_to(proxy.admin());
    assert_contains(response.header("content-type").unwrap(), "text/plain");
    let mut seen = std::collections::HashSet::new();
    for line in response.text().lines().filter(|line| !line.starts_with('#')) {
        let (series, value) = line.rsplit_once(' ').unwrap();
        assert!(value.parse::<f64>().is_ok() && seen.insert(series), "{line}");
    }
}

#[test]
fn ferrons_counters_are_labelled_by_key_type() {
    for (key, key_type) in
        [("remote_address", "ip"), ("uri", "uri"), ("request.header.X-A", "header")]
    {
        let proxy = Tidegate::start(rule(&format!("rate 2/h; key {key}")));
        proxy.admitted(5, &get("/").header("X-A", "a"));
        proxy.expect_metric(ALLOWED, &[(KEY_TYPE, key_type)], 2);
        proxy.expect_metric(REJECTED, &[(KEY_TYPE, key_type)], 3);
    }
}

#[test]
fn allowed_counts_each_rule_of_an_admitted_request_and_none_of_a_refused_one() {
    let proxy = Tidegate::start(site("rate_limit { rate 9/h }\nrate_limit { rate 2/h }"));
    proxy.admitted(5, &get("/"));
    proxy.expect_metric(ALLOWED, &[], 4);
    proxy.expect_metric(REJECTED, &[], 3);
}

#[test]
fn decisions_are_counted_by_rule_and_outcome() {
    let proxy = Tidegate::start(rule("name api; rate 3/h; key uri; max_buckets 1"));
    proxy.admitted(5, &get("/a"));
    proxy.get("/b");
    for (outcome, count) in [("allowed", 3), ("rejected", 2), ("full", 1)] {
        let labels = [
            ("rule", "api"),
            ("algorithm", "token_bucket"),
            ("store", "memory"),
            ("key_type", "uri"),
            ("outcome", outcome),
        ];
        proxy.expect_metric(DECISIONS, &labels, count);
    }
}

#[test]
fn rejected_includes_a_full_registry() {
    let proxy = Tidegate::start(rule("rate 3/h; key uri; max_buckets 1"));
    proxy.get("/a");
    proxy.get("/b");
    proxy.expect_metric(REJECTED, &[], 1);
}

#[test]
fn a_registry_shows_how_full_it_is() {
    let proxy = Tidegate::start(site(
        "rate_limit { name paths; rate 3/h; key uri; max_buckets 50 }
         rate_limit { name plain; rate 3/h }",
    ));
    proxy.get("/a");
    proxy.get("/b");
    proxy.expect_metric("tidegate_ratelimit_buckets", &[("rule", "paths")], 2);
    proxy.expect_metric("tidegate_ratelimit_max_buckets", &[("rule", "paths")], 50);
    proxy.expect_metric("tidegate_ratelimit_max_buckets", &[("rule", "plain")], 100_000);
}

#[test]
fn requests_are_counted_by_class_of_status() {
    let dead = Port::reserve();
    let proxy = Tidegate::start(site(&format!(
        "rate_limit {{ rate 3/h }}\nlocation /dead {{ proxy http://{dead} }}"
    )));
    proxy.get("/dead");
    proxy.admitted(5, &get("/"));
    for (status, count) in [("2xx", 2), ("4xx", 3), ("5xx", 1)] {
        proxy.expect_metric("tidegate_http_requests_total", &[("status", status)], count);
    }
}

#[test]
fn open_connections_are_counted() {
    let proxy = Tidegate::start(site(""));
    let clients = [proxy.connect(), proxy.connect()];
    proxy.expect_metric("tidegate_http_connections", &[], 2);
    drop(clients);
    proxy.expect_metric("tidegate_http_connections", &[], 0);
}

#[test]
fn upstream_failures_are_counted() {
    let dead = Port::reserve();
    let proxy = Tidegate::in_front_of(&format!("http://{dead}"), "");
    proxy.get("/");
    proxy.expect_metric("tidegate_upstream_errors_total", &[], 1);
}

#[test]
fn histograms_the_build_and_the_process_are_exported() {
    let proxy = Tidegate::start(rule("rate 3/h"));
    proxy.get("/");
    let metrics = proxy.metrics();
    for name in [
        "tidegate_ratelimit_check_duration_seconds_bucket",
        "tidegate_ratelimit_remaining_ratio_bucket",
        "tidegate_http_request_duration_seconds_bucket",
        "tidegate_build_info",
        "process_resident_memory_bytes",
    ] {
        assert!(metrics.has(name), "no {name} in:\n{}", metrics.text);
    }
}

#[test]
fn no_label_holds_a_key_or_a_raw_path() {
    let proxy = Tidegate::start(site(
        "rate_limit { rate 1/h }
         rate_limit { rate 1/h; key request.header.X-A }
         location /users/:id { rate_limit { rate 1/h; key uri } }",
    ));
    let request = get("/users/secret").host("secret.example").header("X-A", "secret");
    proxy.admitted(2, &request.from("127.4.5.6"));
    assert_lacks(&proxy.metrics().text, "secret");
    assert_lacks(&proxy.metrics().text, "127.4.5.6");
}

#[test]
fn the_clients_the_upstream_and_the_metrics_agree_under_load() {
    let upstream = Upstream::start();
    let proxy = Setup::run("{ workers 4 }\n* { rate_limit { rate 100/day } }")
        .args(&["--upstream", &upstream.url()])
        .start();
    let load = Load::start(proxy.address(), &get("/"));
    eventually("a hundred are refused", || load.count(429) >= 100);
    let statuses = load.finish();
    assert_eq!((statuses[&200], upstream.requests().len()), (100, 100));
    proxy.expect_metric(ALLOWED, &[], 100);
    proxy.expect_metric(REJECTED, &[], statuses[&429]);
}
