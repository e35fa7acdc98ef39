//! What a client is told: the X-RateLimit headers, Retry-After and the refusal.

use serde_json::json;

use super::*;

/// The first response from this config that is not 200.
fn first_refusal(store: &Store, config: String) -> Message {
    let proxy = store.start(config);
    let mut client = proxy.connect();
    (0..1000).map(|_| client.send(&get("/"))).find(|response| response.status() != 200).unwrap()
}

fn limit_and_remaining(response: &Message) -> (u64, u64) {
    (response.number("x-ratelimit-limit"), response.number("x-ratelimit-remaining"))
}

fn remaining_counts_down_and_stays_at_zero_in_a_refusal(store: &Store) {
    let proxy = store.start(rule("rate 3/h"));
    let seen = [(); 4].map(|()| limit_and_remaining(&proxy.get("/")));
    assert_eq!(seen, [(3, 2), (3, 1), (3, 0), (3, 0)]);
}

fn a_burst_lifts_remaining_above_the_limit(store: &Store) {
    let proxy = store.start(rule("rate 2/h; burst 5"));
    assert_eq!(limit_and_remaining(&proxy.get("/")), (2, 6));
}

fn reset_is_the_unix_time_when_the_bucket_is_full_again(store: &Store) {
    let proxy = store.start(rule("rate 4/h"));
    let before = unix_time();
    proxy.get("/");
    let reset = proxy.get("/").number("x-ratelimit-reset");
    assert!((before + 1800..=unix_time() + 1801).contains(&reset), "{reset} at {before}");
}

fn the_headers_come_from_the_rule_with_the_least_left(store: &Store) {
    let proxy = store.start(site(
        "rate_limit { rate 5/h }\nrate_limit { rate 3/h; key uri }\nrate_limit { rate 9/h }",
    ));
    assert_eq!(limit_and_remaining(&proxy.get("/a")), (3, 2));
    proxy.get("/b");
    proxy.get("/c");
    assert_eq!(limit_and_remaining(&proxy.get("/d")), (5, 1));
}

fn a_forwarded_response_carries_our_headers_in_place_of_the_upstreams(store: &Store) {
    let upstream = Upstream::responding(
        "HTTP/1.1 200 OK\r\nX-RateLimit-Limit: 99\r\nContent-Length: 0\r\n\r\n",
    );
    let proxy = store.in_front_of(&upstream.url(), "rate_limit { rate 3/h }");
    assert_eq!(limit_and_remaining(&proxy.get("/")), (3, 2));
}

fn a_502_under_a_rule_carries_the_headers(store: &Store) {
    let dead = Port::reserve();
    let proxy = store.in_front_of(&format!("http://{dead}"), "rate_limit { rate 3/h }");
    let response = proxy.get("/");
    assert_eq!((response.status(), limit_and_remaining(&response)), (502, (3, 2)));
}

fn a_response_under_no_rule_carries_no_headers(store: &Store) {
    let proxy = store.start(rule("rate 1/h; key request.header.X-Api-Key"));
    assert_eq!(proxy.get("/").header("x-ratelimit-limit"), None);
}

fn an_admitted_request_gets_no_retry_after(store: &Store) {
    assert_eq!(store.start(rule("rate 1/h")).get("/").header("retry-after"), None);
}

fn retry_after_is_never_zero(store: &Store) {
    assert_eq!(first_refusal(store, rule("rate 5")).number("retry-after"), 1);
}

fn retry_after_is_the_wait_for_one_token(store: &Store) {
    let wait = first_refusal(store, rule("rate 4/h")).number("retry-after");
    assert!((850..=900).contains(&wait), "{wait}");
}

fn deny_status_replaces_429(store: &Store) {
    let refusal = first_refusal(store, rule("rate 1/h; deny_status 403"));
    assert_eq!(refusal.status(), 403);
    assert_eq!(refusal.json()["status"], 403);
}

fn a_refusal_is_a_json_problem(store: &Store) {
    let refusal = first_refusal(store, rule("name api; rate 2/15m"));
    assert_eq!(refusal.header("content-type"), Some("application/problem+json"));
    let problem = refusal.json();
    assert!(problem["type"].is_string() && problem["title"].is_string(), "{problem}");
    assert_eq!(problem["status"], 429);
    assert_eq!(problem["error"], "rate_limited");
    assert_eq!(problem["retry_after"], refusal.number("retry-after"));
    assert_eq!(problem["limit"], 2);
    assert_eq!(problem["window_seconds"], 900);
    assert_eq!(problem["violated-policies"], json!(["api"]));
}

fn a_refusal_may_not_be_cached(store: &Store) {
    assert_eq!(first_refusal(store, rule("rate 1/h")).header("cache-control"), Some("no-store"));
}

fn a_rules_default_name_tells_its_host_and_location(store: &Store) {
    let proxy = store.start("shop.example { location /cart { rate_limit { rate 1/h } } }");
    let request = get("/cart").host("shop.example");
    proxy.send(&request);
    let name = proxy.send(&request).json()["violated-policies"][0].to_string();
    assert_contains(&name, "shop.example");
    assert_contains(&name, "/cart");
}

const SEVERAL: &str = "
    rate_limit { name minute; rate 1/min }
    rate_limit { name day; rate 1/day; deny_status 403 }
    rate_limit { name hour; rate 1/h; deny_status 503 }
    rate_limit { name roomy; rate 9/day }";

fn the_refusing_rule_with_the_longest_wait_responds(store: &Store) {
    let refusal = first_refusal(store, site(SEVERAL));
    assert_eq!(refusal.status(), 403);
    assert!(refusal.number("retry-after") > 86_000);
    assert_eq!(refusal.json()["window_seconds"], 86_400);
}

fn a_refusal_names_every_rule_that_refused(store: &Store) {
    let problem = first_refusal(store, site(SEVERAL)).json();
    let names = problem["violated-policies"].as_array().unwrap();
    let mut names: Vec<_> = names.iter().map(|name| name.as_str().unwrap()).collect();
    names.sort_unstable();
    assert_eq!(names, ["day", "hour", "minute"]);
}

fn a_refusal_leaves_the_connection_usable(store: &Store) {
    let proxy = store.start(rule("rate 1/h; key uri"));
    let mut client = proxy.connect();
    let requests = [get("/a"), get("/a"), post("/a", "small"), get("/b")];
    assert_eq!(requests.map(|request| client.send(&request).status()), [200, 429, 429, 200]);
}

on_every_store![
    remaining_counts_down_and_stays_at_zero_in_a_refusal,
    a_burst_lifts_remaining_above_the_limit,
    reset_is_the_unix_time_when_the_bucket_is_full_again,
    the_headers_come_from_the_rule_with_the_least_left,
    a_forwarded_response_carries_our_headers_in_place_of_the_upstreams,
    a_502_under_a_rule_carries_the_headers,
    a_response_under_no_rule_carries_no_headers,
    an_admitted_request_gets_no_retry_after,
    retry_after_is_never_zero,
    retry_after_is_the_wait_for_one_token,
    deny_status_replaces_429,
    a_refusal_is_a_json_problem,
    a_refusal_may_not_be_cached,
    a_rules_default_name_tells_its_host_and_location,
    the_refusing_rule_with_the_longest_wait_responds,
    a_refusal_names_every_rule_that_refused,
    a_refusal_leaves_the_connection_usable,
];
