//! Cookies and query parameters that are sent with several values.

use serde_json::{Value, json};

use super::*;

fn only_needs_one_value_to_match(store: &Store) {
    let proxy = store.start(rule("rate 1/h; only { request.query.tag b }"));
    assert_eq!(proxy.admitted(2, &get("/?tag=a&tag=c")), 2);
    assert_eq!(proxy.admitted(2, &get("/?tag=a&tag=&tag=c&tag=d&tag=e&tag=b")), 1);
}

fn skip_needs_every_value_to_match(store: &Store) {
    let proxy = store.start(rule("rate 1/h; skip { request.cookie.role a b }"));
    proxy.get("/");
    let cookies = ["role=a; role=b", "role=a; role=c", "role=c; role=a", "role=a; role="];
    assert_eq!(
        cookies.map(|it| proxy.status(&get("/").header("Cookie", it))),
        [200, 429, 429, 429]
    );
}

fn a_fallback_stays_if_the_locations_rule_leaves_out_one_value(store: &Store) {
    for condition in ["only { request.query.tag a b }", "skip { request.query.tag c }"] {
        let proxy = store.start(site(&format!(
            "rate_limit {{ rate 1/h; fallback }}
             location /x {{ rate_limit {{ rate 9/h; {condition} }} }}"
        )));
        assert_eq!(proxy.admitted(3, &get("/x?tag=a&tag=b")), 3, "{condition}");
        assert_eq!(proxy.admitted(3, &get("/x?tag=a&tag=c")), 1, "{condition}");
    }
}

fn a_cost_with_two_values_gets_400(store: &Store) {
    let proxy = store.start(rule("rate 9/h; cost request.query.n"));
    assert_eq!(proxy.get("/?n=1&n=5").status(), 400);
}

fn a_template_takes_the_first_value(store: &Store) {
    let upstream = Upstream::start();
    let url = format!("{} {{ request_header X-Tag {{{{request.query.tag}}}} }}", upstream.url());
    assert_eq!(store.in_front_of(&url, "").get("/?tag=&tag=a&tag=b").status(), 200);
    assert_eq!(upstream.last().header("x-tag"), Some("a"));
}

const BY_ID: &str = "name api; key request.query.id";

/// A request with one `id` for each letter.
fn ids(letters: &str) -> Request {
    get(&letters.chars().fold("/?".to_owned(), |target, id| format!("{target}id={id}&")))
}

fn each_value_is_charged_or_none_is(store: &Store) {
    for algorithm in Algorithm::ALL {
        let mut holder = Holder::start(store, &algorithm.rule(2, BY_ID));
        assert_eq!(holder.admitted(1, &ids("aba")), 1);
        assert_eq!(holder.admitted(2, &ids("a")), 1);
        assert_eq!(holder.admitted(3, &ids("bca")), 0);
        holder.expect_room(1, &ids("b"));
        holder.expect_room(2, &ids("c"));
    }
}

fn a_browser_with_two_cookies_of_one_name_is_served(store: &Store) {
    let proxy = store.start(rule("rate 1/h; key request.cookie.sid"));
    let cookies = ["sid=a; sid=; sid=b", "sid=a", "sid=b", "sid=; sid=c", "sid=c"];
    let statuses = cookies.map(|it| proxy.status(&get("/").header("Cookie", it)));
    assert_eq!(statuses, [200, 429, 429, 200, 429]);
}

fn more_than_four_keys_get_400(store: &Store) {
    let proxy = store.start(rule(&format!("rate 9/h; {BY_ID}; ignore_case")));
    assert_eq!(["abcde", "abcdAB"].map(|it| proxy.status(&ids(it))), [400, 200]);
    assert_eq!(remaining(&proxy.send(&ids("a"))), 7);

    let proxy = store.start(rule("rate 1/h; key request.query.id request.query.x"));
    let targets = ["id=a&id=b&x=1&x=2&x=3", "id=a&id=b&x=1&x=2", "id=b&x=1", "id=b&x=3"];
    assert_eq!(targets.map(|it| proxy.get(&format!("/?{it}")).status()), [400, 200, 429, 200]);
}

fn an_unlimited_value_does_not_free_the_others(store: &Store) {
    let proxy = store.start(rule(&format!("rate 1/h; {BY_ID}; override v {{ unlimited }}")));
    assert_eq!(proxy.admitted(3, &ids("va")), 1);
}

fn only_the_value_over_its_limit_is_banned(store: &Store) {
    let proxy = store.start(rule(&format!("rate 1/min; {BY_ID}; ban 1h")));
    proxy.send(&ids("a"));
    assert_waits_about(&proxy.send(&ids("ba")), 3600);
    assert_waits_about(&proxy.send(&ids("a")), 3600);
    proxy.expect_room(1, &ids("b"));
}

fn a_request_is_delayed_for_its_slowest_value(store: &Store) {
    let proxy = store.start(rule(&format!("rate 1; {BY_ID}; delay 9s")));
    let started = std::time::Instant::now();
    assert_eq!(["a", "ba"].map(|it| proxy.status(&ids(it))), [200, 200]);
    assert!(started.elapsed() > Duration::from_millis(900));
}

fn a_queue_with_room_for_one_value_charges_neither(store: &Store) {
    let directives = format!("rate 1/h; {BY_ID}; delay 90m {{ max_waiting 1 }}");
    let proxy = store.start(rule(&directives));
    assert_eq!(["ab", "ab"].map(|it| proxy.status(&ids(it))), [200, 429]);
    let ask = get("/?id=a&id=b");
    eventually("both are refunded", || proxy.send(&ask).number("retry-after") <= 3600);
}

fn every_value_is_refunded_for_a_status_that_does_not_count(store: &Store) {
    let upstream = Upstream::scripted(|request| empty_response(&request.target()[1..4]).into());
    let directives = format!("rate_limit {{ rate 2/h; {BY_ID}; count_status 401 }}");
    let proxy = store.in_front_of(&upstream.url(), &directives);
    for status in [200, 200, 200, 401] {
        proxy.admission(&get(&format!("/{status}?id=a&id=b")));
    }
    proxy.expect_room(1, &get("/401?id=a"));
    proxy.expect_room(1, &get("/401?id=b"));
}

fn every_values_slot_is_freed(store: &Store) {
    let mut holder = Holder::start(store, &Algorithm::Concurrency.rule(1, BY_ID));
    assert_eq!(holder.admitted(2, &ids("abcd")), 1);
    holder.hang_up();
    holder.expect_room(1, &ids("dcba"));
}

fn racing_requests_never_exceed_a_values_limit(store: &Store) {
    // So few buckets share one page, and so one lock.
    let proxy = store.start_with("workers 4", rule(&format!("rate 20/h; {BY_ID}; max_buckets 9")));
    let statuses = at_once(proxy.address(), (0..60).map(|turn| ids(["ab", "ba"][turn % 2])));
    let admitted = statuses.iter().filter(|status| **status == 200).count();
    assert!(admitted <= 20, "{admitted}");
    proxy.expect_room(20 - admitted, &ids("a"));
    proxy.expect_room(20 - admitted, &ids("b"));
}

fn a_rule_is_reported_once_by_its_tightest_value(store: &Store) {
    let directives = format!("rate 2/h; {BY_ID}; headers both");
    let proxy = store.start_with("workers 1; access_log access.log", rule(&directives));
    proxy.send(&ids("b"));
    let admitted = proxy.send(&ids("ab"));
    assert_eq!(remaining(&admitted), 0);
    assert_eq!(admitted.all("ratelimit-policy"), [r#""api";q=2;w=3600"#]);
    proxy.send(&ids("a"));
    assert_eq!(proxy.send(&ids("cab")).json()["violated-policies"], json!(["api"]));
    proxy.expect_metric(DECISIONS, &[("outcome", "allowed")], 3);
    proxy.expect_metric(DECISIONS, &[("outcome", "rejected")], 1);

    let line: Value = serde_json::from_str(&proxy.lines("access.log", 4)[3]).unwrap();
    let entries = line["rules"].as_array().unwrap();
    assert_eq!((entries.len(), &entries[0]["key"]), (3, &line["key"]));
    assert_eq!(entries[0]["outcome"], "rejected");
}

fn the_log_reveals_the_value_that_was_refused(store: &Store) {
    let proxy = store.start(rule(&format!("rate 1/h; {BY_ID}; ban 1h; reveal_keys")));
    proxy.get("/?id=spent");
    proxy.get("/?id=fresh&id=spent");
    assert_contains(&proxy.log_line("key banned"), "spent");
}

#[test]
fn a_registry_with_room_for_one_value_keeps_neither() {
    let proxy = Store::memory().start(rule(&format!("rate 1/h; {BY_ID}; max_buckets 1")));
    assert_eq!(["ab", "c"].map(|it| proxy.status(&ids(it))), [429, 200]);
}

#[test]
fn local_buckets_charge_each_value_while_redis_is_down() {
    let dead = Port::reserve();
    let settings = format!("redis redis://{dead} {{ secret known-to-every-instance }}");
    let proxy = Tidegate::start(rule_under(&settings, &format!("rate 1/h; {BY_ID}")));
    assert_eq!(["ab", "a", "cb", "c"].map(|it| proxy.status(&ids(it))), [200, 429, 429, 200]);
}

on_every_store![
    only_needs_one_value_to_match,
    skip_needs_every_value_to_match,
    a_fallback_stays_if_the_locations_rule_leaves_out_one_value,
    a_cost_with_two_values_gets_400,
    a_template_takes_the_first_value,
    each_value_is_charged_or_none_is,
    a_browser_with_two_cookies_of_one_name_is_served,
    more_than_four_keys_get_400,
    an_unlimited_value_does_not_free_the_others,
    only_the_value_over_its_limit_is_banned,
    a_request_is_delayed_for_its_slowest_value,
    a_queue_with_room_for_one_value_charges_neither,
    every_value_is_refunded_for_a_status_that_does_not_count,
    every_values_slot_is_freed,
    racing_requests_never_exceed_a_values_limit,
    a_rule_is_reported_once_by_its_tightest_value,
    the_log_reveals_the_value_that_was_refused,
];
