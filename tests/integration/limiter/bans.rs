//! Shutting a key out after a refusal.

use std::time::Instant;

use super::*;

/// Easy to exhaust, and soon whole again.
const BRIEF: &str = "algorithm fixed_window; limit 1; window 200ms";

fn a_refusal_bans_under_every_algorithm(store: &Store) {
    for algorithm in Algorithm::TIMED {
        let proxy = store.start(site(&algorithm.rule(1, "ban 40d")));
        assert_waits_about(&proxy.refusal(&get("/")), 40 * 86_400);
        assert_waits_about(&proxy.get("/"), 40 * 86_400);
    }
}

fn a_ban_outlasts_the_refill(store: &Store) {
    let proxy = store.start(rule(&format!("{BRIEF}; ban 1h")));
    proxy.refusal(&get("/"));
    thread::sleep(Duration::from_millis(300));
    let refusal = proxy.get("/");
    assert_eq!((refusal.status(), remaining(&refusal)), (429, 0));
}

fn spending_the_limit_without_a_refusal_earns_no_ban(store: &Store) {
    let proxy = store.start(rule(&format!("{BRIEF}; ban 1h")));
    proxy.get("/");
    thread::sleep(Duration::from_millis(250));
    assert_eq!(proxy.get("/").status(), 200);
}

fn retry_after_covers_a_refill_that_outlasts_the_ban(store: &Store) {
    let proxy = store.start(rule("rate 1/h; ban 1m"));
    assert_waits_about(&proxy.refusal(&get("/")), 3600);
    assert_waits_about(&proxy.get("/"), 3600);
}

fn a_ban_covers_only_its_key_and_its_rules_requests(store: &Store) {
    let proxy = store.start(rule("rate 1/h; ban 1h; only { uri /login }"));
    proxy.refusal(&get("/login"));
    assert_eq!(proxy.get("/").status(), 200);
    assert_eq!(proxy.status(&get("/login").from("127.0.1.1")), 200);
}

fn requests_during_a_ban_do_not_extend_it(store: &Store) {
    let proxy = store.start(rule(&format!("{BRIEF}; ban 500ms {{ max 1h }}")));
    let start = Instant::now();
    proxy.refusal(&get("/"));
    proxy.admission(&get("/"));
    assert!(start.elapsed() >= Duration::from_millis(500));
}

fn requests_during_a_ban_cost_nothing_under_other_rules(store: &Store) {
    let proxy = store
        .start(site("rate_limit { rate 3/h }\nlocation /a { rate_limit { rate 1/h; ban 1h } }"));
    assert_eq!(proxy.admitted(5, &get("/a")), 1);
    proxy.expect_room(2, &get("/"));
}

/// The `Retry-After` of three bans, each earned as soon as the last has ended.
fn three_bans(store: &Store, ban: &str) -> [u64; 3] {
    let proxy = store.start(rule(&format!("{BRIEF}; ban {ban}")));
    [(); 3].map(|()| {
        proxy.admission(&get("/"));
        proxy.refusal(&get("/")).number("retry-after")
    })
}

fn each_repeat_doubles_the_ban_up_to_max(store: &Store) {
    // 0.6 s, 1.2 s, and then 2 s in place of 2.4 s.
    assert_eq!(three_bans(store, "600ms { max 2s }"), [1, 2, 2]);
}

fn without_max_a_repeat_earns_the_same_ban(store: &Store) {
    assert_eq!(three_bans(store, "400ms"), [1, 1, 1]);
}

fn another_rules_refusal_earns_no_ban(store: &Store) {
    let proxy = store
        .start(site("rate_limit { rate 3/h; ban 1h }\nlocation /a { rate_limit { rate 1/h } }"));
    assert_eq!(proxy.admitted(5, &get("/a")), 1);
    proxy.admission(&get("/"));
}

fn a_cost_that_can_never_fit_earns_no_ban(store: &Store) {
    let proxy = store.start(rule("rate 3/h; ban 1h; cost request.query.n"));
    assert_eq!(["/?n=4", "/?n=1"].map(|target| proxy.get(target).status()), [429, 200]);
}

fn reservations_in_flight_earn_no_ban(store: &Store) {
    for reserving in ["count_status 401", "cost response.header.X-Cost { reserve 2 }"] {
        let upstream = ManualUpstream::start();
        let limit = if reserving.starts_with("cost") { 3 } else { 1 };
        let rules = Algorithm::FixedWindow.rule(limit, &format!("ban 1h; {reserving}"));
        let proxy =
            store.in_front_of(&upstream.url(), &(rules + "location /probe { respond 200 }"));
        let (_client, mut server) = in_flight(&proxy, &upstream, &get("/"));
        assert_eq!(proxy.get("/probe").status(), 429);
        server.write("HTTP/1.1 200 OK\r\nX-Cost: 1\r\nContent-Length: 0\r\n\r\n");
        proxy.admission(&get("/probe"));
    }
}

fn settled_failures_earn_a_ban(store: &Store) {
    let upstream = status_from_path();
    for algorithm in Algorithm::TIMED {
        let rules = algorithm.rule(2, "count_status 401; ban 40d");
        let proxy = store.in_front_of(&upstream.url(), &rules);
        proxy.expect_room(2, &get("/401"));
        eventually("it is banned", || proxy.get("/200").number("retry-after") > 39 * 86_400);
    }
}

fn a_request_kept_in_flight_does_not_shield_settled_debt_from_a_ban(store: &Store) {
    let upstream = ManualUpstream::start();
    let rules = Algorithm::FixedWindow.rule(2, "cost response.header.X-Cost; ban 1d");
    let proxy = store.in_front_of(&upstream.url(), &rules);
    let _kept = in_flight(&proxy, &upstream, &get("/"));
    let (_client, mut server) = in_flight(&proxy, &upstream, &get("/"));
    server.write("HTTP/1.1 200 OK\r\nX-Cost: 9\r\nContent-Length: 0\r\n\r\n");
    eventually("it is banned", || proxy.get("/").number("retry-after") > 3600);
}

fn a_request_kept_in_flight_from_a_past_window_does_not_shield_failures(store: &Store) {
    let upstream = ManualUpstream::start();
    let rules = format!(
        "rate_limit {{ {BRIEF}; count_status 403; ban 1h }}\nlocation /no {{ respond 403 }}"
    );
    let proxy = store.in_front_of(&upstream.url(), &rules);
    let _kept = in_flight(&proxy, &upstream, &get("/"));
    let mut failures = 0;
    eventually("it is banned", || {
        let response = proxy.get("/no");
        failures += usize::from(response.status() == 403);
        assert!(failures < 8, "it fails in window after window with no ban");
        response.status() == 429 && response.number("retry-after") > 60
    });
}

on_every_store![
    a_refusal_bans_under_every_algorithm,
    a_ban_outlasts_the_refill,
    spending_the_limit_without_a_refusal_earns_no_ban,
    retry_after_covers_a_refill_that_outlasts_the_ban,
    a_ban_covers_only_its_key_and_its_rules_requests,
    requests_during_a_ban_do_not_extend_it,
    requests_during_a_ban_cost_nothing_under_other_rules,
    each_repeat_doubles_the_ban_up_to_max,
    without_max_a_repeat_earns_the_same_ban,
    another_rules_refusal_earns_no_ban,
    a_cost_that_can_never_fit_earns_no_ban,
    reservations_in_flight_earn_no_ban,
    settled_failures_earn_a_ban,
    a_request_kept_in_flight_does_not_shield_settled_debt_from_a_ban,
    a_request_kept_in_flight_from_a_past_window_does_not_shield_failures,
];
