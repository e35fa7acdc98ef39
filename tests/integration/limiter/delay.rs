//! Holding a request instead of refusing it.

use std::time::Instant;

use super::*;

/// Sends a request, and returns once it is the `count`th that the proxy has delayed.
#[track_caller]
fn delayed(proxy: &Proxy, request: &Request, count: usize) -> Wire {
    let client = proxy.begin(request);
    proxy.expect_metric(DECISIONS, &[("outcome", "delayed")], count);
    client
}

/// Repeats a request until it is held and not refused, which makes `count` that were delayed.
#[track_caller]
fn expect_place_in_line(proxy: &Proxy, count: usize) {
    let mut clients = Vec::new();
    eventually("a request is held", || {
        let mut client = proxy.begin(&get("/"));
        if client.is_idle_for(Duration::from_millis(50)) {
            clients.push(client);
        }
        proxy.metrics().sum(DECISIONS, &[("outcome", "delayed")]) >= count as f64
    });
}

fn delayed_requests_pass_no_faster_than_the_limit(store: &Store) {
    for numbers in [
        "rate 2/200ms",
        "algorithm sliding_window; limit 2; window 200ms",
        "algorithm fixed_window; limit 2; window 200ms",
    ] {
        let proxy = store.start(rule(&format!("{numbers}; delay 10s")));
        let start = Instant::now();
        assert_eq!(at_once(proxy.address(), vec![get("/"); 6]), [200; 6], "{numbers}");
        assert!(start.elapsed() >= Duration::from_millis(400), "{numbers}");
    }
}

fn delayed_requests_pass_in_order_of_arrival(store: &Store) {
    let upstream = Upstream::start();
    let proxy = store.in_front_of(&upstream.url(), "rate_limit { rate 1/200ms; delay 10s }");
    let mut clients = Vec::new();
    for count in 1..=5 {
        clients.push(proxy.begin(&get(&format!("/{count}"))));
        proxy.expect_metric(DECISIONS, &[], count);
    }
    assert!(clients.iter_mut().all(|client| client.read().status() == 200));
    let targets: Vec<_> = upstream.requests().iter().map(|r| r.target().to_owned()).collect();
    assert_eq!(targets, ["/1", "/2", "/3", "/4", "/5"]);
}

fn a_wait_longer_than_the_delay_is_refused_at_once(store: &Store) {
    for algorithm in [Algorithm::TokenBucket, Algorithm::SlidingWindow, Algorithm::FixedWindow] {
        let proxy = store.start(site(&algorithm.rule(1, "delay 30m")));
        assert_eq!(proxy.admitted(3, &get("/")), 1, "{algorithm:?}");
    }
}

fn a_quota_holds_a_request_for_its_next_period(store: &Store) {
    let proxy = store.start(rule("algorithm quota; limit 1; period day; delay 1d"));
    proxy.get("/");
    let _waiting = delayed(&proxy, &get("/"), 1);
    assert_eq!(proxy.get("/").status(), 429);
}

fn a_delayed_request_is_charged_on_arrival_and_not_yet_forwarded(store: &Store) {
    let upstream = Upstream::start();
    let proxy = store.in_front_of(&upstream.url(), "rate_limit { rate 1/h; delay 90m }");
    proxy.get("/");
    let _waiting = delayed(&proxy, &get("/"), 1);
    assert_eq!(proxy.get("/").status(), 429);
    assert_eq!(upstream.requests().len(), 1);
}

fn max_waiting_caps_the_line_over_all_keys(store: &Store) {
    let proxy = store.start(rule("rate 1/h; key uri; delay 9h { max_waiting 2 }"));
    proxy.get("/a");
    proxy.get("/b");
    let _waiting = [delayed(&proxy, &get("/a"), 1), delayed(&proxy, &get("/a"), 2)];
    assert_eq!(["/a", "/b", "/new"].map(|path| proxy.get(path).status()), [429, 429, 200]);
}

fn a_client_that_leaves_gives_up_its_place(store: &Store) {
    let proxy = store.start(rule("rate 1/h; delay 9h { max_waiting 1 }"));
    proxy.get("/");
    drop(delayed(&proxy, &get("/"), 1));
    expect_place_in_line(&proxy, 2);
}

fn a_client_that_leaves_is_refunded(store: &Store) {
    for numbers in [
        "rate 1/h",
        "algorithm sliding_window; limit 1; window 1h",
        "algorithm fixed_window; limit 1; window 1h",
    ] {
        let proxy = store.start(rule(&format!("{numbers}; delay 90m")));
        proxy.get("/");
        drop(delayed(&proxy, &get("/"), 1));
        expect_place_in_line(&proxy, 2);
    }
}

fn a_client_that_leaves_is_refunded_under_its_other_rules_too(store: &Store) {
    let proxy = store.start(site(
        "rate_limit { rate 3/day }\nlocation /slow { rate_limit { rate 1/h; delay 90m } }",
    ));
    proxy.get("/slow");
    drop(delayed(&proxy, &get("/slow"), 1));
    proxy.expect_room(2, &get("/"));
}

fn those_behind_a_client_that_leaves_move_up(store: &Store) {
    let proxy = store.start(rule("rate 1/2s; capacity 100; delay 1h; cost request.header.X-Cost"));
    proxy.send(&get("/").header("X-Cost", "100"));
    let ahead = delayed(&proxy, &get("/").header("X-Cost", "100"), 1);
    let mut behind = delayed(&proxy, &get("/"), 2);
    drop(ahead);
    assert_eq!(behind.read().status(), 200);
}

#[test]
fn in_memory_a_refund_to_a_forwarded_request_moves_the_waiting_up() {
    let store = Store::memory();
    let upstream = ManualUpstream::start();
    let proxy =
        store.in_front_of(&upstream.url(), "rate_limit { rate 1/h; delay 9h; count_status 401 }");
    let (_first, mut server) = in_flight(&proxy, &upstream, &get("/"));
    let _second = delayed(&proxy, &get("/second"), 1);
    server.write("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(upstream.accept().read().target(), "/second");
}

fn a_full_queue_bans_only_the_key_that_filled_it(store: &Store) {
    let proxy = store.start(rule("rate 1/h; delay 9h { max_waiting 3 }; ban 40d"));
    proxy.get("/");
    let _waiting = [1, 2, 3].map(|count| delayed(&proxy, &get("/"), count));
    let other = get("/").from("127.0.1.1");
    assert_eq!(proxy.status(&other), 200);
    (0..2).for_each(|_| assert_waits_about(&proxy.send(&other), 3600));
    assert_waits_about(&proxy.get("/"), 40 * 86_400);
}

fn they_move_up_behind_a_request_that_another_rule_holds(store: &Store) {
    let proxy = store.start(site(
        "rate_limit { name all; rate 1/2s; capacity 100; delay 1h; cost request.header.X-Cost }
         location /slow { rate_limit { rate 1/h; delay 9h } }",
    ));
    proxy.send(&get("/slow").header("X-Cost", "100"));
    let _held = delayed(&proxy, &get("/slow"), 2);
    let ahead = delayed(&proxy, &get("/").header("X-Cost", "100"), 3);
    let mut behind = delayed(&proxy, &get("/"), 4);
    drop(ahead);
    assert_eq!(behind.read().status(), 200);
}

fn a_refusal_by_another_rule_is_not_delayed(store: &Store) {
    let proxy = store.start(site("rate_limit { rate 1/h; delay 9h }\nrate_limit { rate 1/day }"));
    assert_eq!(proxy.admitted(3, &get("/")), 1);
}

fn a_request_waits_for_the_slowest_of_its_rules(store: &Store) {
    let proxy = store
        .start(site("rate_limit { rate 1/50ms; delay 9s }\nrate_limit { rate 1/400ms; delay 9s }"));
    let start = Instant::now();
    assert_eq!(proxy.admitted(2, &get("/")), 2);
    assert!(start.elapsed() >= Duration::from_millis(400));
}

fn a_delayed_request_gets_its_response_before_the_exit(store: &Store) {
    let proxy = store.start(rule("rate 1/700ms; delay 9s"));
    proxy.get("/");
    let mut client = proxy.begin(&get("/"));
    proxy.expect_metric(DECISIONS, &[], 2);
    proxy.signal(Signal::TERM);
    assert_eq!(client.read().status(), 200);
    drop(client);
    proxy.process.wait().exited(0);
}

on_every_store![
    delayed_requests_pass_no_faster_than_the_limit,
    delayed_requests_pass_in_order_of_arrival,
    a_wait_longer_than_the_delay_is_refused_at_once,
    a_quota_holds_a_request_for_its_next_period,
    a_delayed_request_is_charged_on_arrival_and_not_yet_forwarded,
    max_waiting_caps_the_line_over_all_keys,
    a_client_that_leaves_gives_up_its_place,
    a_client_that_leaves_is_refunded,
    a_client_that_leaves_is_refunded_under_its_other_rules_too,
    those_behind_a_client_that_leaves_move_up,
    a_full_queue_bans_only_the_key_that_filled_it,
    they_move_up_behind_a_request_that_another_rule_holds,
    a_refusal_by_another_rule_is_not_delayed,
    a_request_waits_for_the_slowest_of_its_rules,
    a_delayed_request_gets_its_response_before_the_exit,
];
