//! Rules that count only some responses.

use std::iter::repeat_n;
use std::time::Instant;

use super::*;

const FAILURES: &str = "count_status 401 403 5xx";

fn other_responses_are_refunded_under_every_algorithm(store: &Store) {
    let upstream = status_from_path();
    for algorithm in Algorithm::TIMED {
        let proxy = store.in_front_of(&upstream.url(), &algorithm.rule(3, FAILURES));
        for path in ["/200", "/404", "/302", "/402", "/200"] {
            proxy.admission(&get(path));
        }
        proxy.expect_room(3, &get("/401"));
    }
}

fn each_listed_status_and_class_counts(store: &Store) {
    let upstream = status_from_path();
    let proxy = store.in_front_of(&upstream.url(), &Algorithm::FixedWindow.rule(4, FAILURES));
    let statuses = ["/401", "/403", "/500", "/599", "/200"].map(|path| proxy.get(path).status());
    assert_eq!(statuses, [401, 403, 500, 599, 429]);
}

fn a_success_does_not_wipe_earlier_failures(store: &Store) {
    let upstream = status_from_path();
    for algorithm in Algorithm::TIMED {
        let proxy = store.in_front_of(&upstream.url(), &algorithm.rule(3, FAILURES));
        for path in ["/401", "/200", "/401", "/200"] {
            proxy.admission(&get(path));
        }
        proxy.expect_room(1, &get("/401"));
    }
}

fn a_refund_returns_the_whole_cost(store: &Store) {
    let upstream = status_from_path();
    let rules = Algorithm::FixedWindow.rule(10, &format!("{FAILURES}; cost 5"));
    let proxy = store.in_front_of(&upstream.url(), &rules);
    proxy.get("/200");
    proxy.expect_room(2, &get("/401"));
}

fn a_refund_leaves_the_charges_of_other_rules(store: &Store) {
    let rules = Algorithm::FixedWindow.rule(9, FAILURES) + "rate_limit { rate 2/h }";
    store.start(site(&rules)).expect_room(2, &get("/"));
}

fn the_proxys_own_responses_are_judged_by_status_too(store: &Store) {
    let rules = Algorithm::FixedWindow.rule(2, FAILURES) + "location /no { respond 403 }";
    let proxy = store.start(site(&rules));
    for _ in 0..4 {
        proxy.admission(&get("/"));
    }
    proxy.expect_room(2, &get("/no"));
}

fn of_50_guesses_at_once_3_reach_the_upstream(store: &Store) {
    let upstream = status_from_path();
    let host = forwarding(&upstream.url(), &Algorithm::SlidingWindow.rule(3, FAILURES));
    at_once(store.start_with("workers 4", host).address(), repeat_n(get("/401"), 50));
    assert_eq!(upstream.requests().len(), 3);
}

fn a_client_that_leaves_before_the_response_is_counted(store: &Store) {
    let upstream = ManualUpstream::start();
    let rules = Algorithm::FixedWindow.rule(1, FAILURES) + "location /probe { respond 200 }";
    let proxy = store.in_front_of(&upstream.url(), &rules);
    let (client, mut server) = in_flight(&proxy, &upstream, &get("/"));
    drop(client);
    server.read_until_closed();
    assert_eq!(proxy.admitted(3, &get("/probe")), 0);
}

fn a_refund_from_a_past_window_adds_nothing_to_this_one(store: &Store) {
    for algorithm in ["fixed_window", "sliding_window"] {
        let upstream = ManualUpstream::start();
        let rules = format!(
            "rate_limit {{ algorithm {algorithm}; limit 1; window 500ms; {FAILURES} }}
             location /no {{ respond 403 }}"
        );
        let proxy = store.in_front_of(&upstream.url(), &rules);
        let start = Instant::now();
        let (mut client, mut server) = in_flight(&proxy, &upstream, &get("/"));
        proxy.admission(&get("/no"));
        server.write(OK);
        client.read();
        proxy.admission(&get("/no"));
        assert!(start.elapsed() >= Duration::from_secs(1), "{algorithm}: three need two windows");
    }
}

fn a_token_that_has_refilled_is_not_refunded_as_well(store: &Store) {
    let upstream = ManualUpstream::start();
    let rules =
        format!("rate_limit {{ rate 1/400ms; {FAILURES} }}\nlocation /no {{ respond 403 }}");
    let proxy = store.in_front_of(&upstream.url(), &rules);
    let (mut client, mut server) = in_flight(&proxy, &upstream, &get("/"));
    thread::sleep(Duration::from_millis(450));
    let start = Instant::now();
    proxy.admission(&get("/no"));
    server.write(OK);
    client.read();
    proxy.admission(&get("/no"));
    assert!(start.elapsed() >= Duration::from_millis(400), "two failures passed on one token");
}

on_every_store![
    other_responses_are_refunded_under_every_algorithm,
    each_listed_status_and_class_counts,
    a_success_does_not_wipe_earlier_failures,
    a_refund_returns_the_whole_cost,
    a_refund_leaves_the_charges_of_other_rules,
    the_proxys_own_responses_are_judged_by_status_too,
    of_50_guesses_at_once_3_reach_the_upstream,
    a_client_that_leaves_before_the_response_is_counted,
    a_refund_from_a_past_window_adds_nothing_to_this_one,
    a_token_that_has_refilled_is_not_refunded_as_well,
];
