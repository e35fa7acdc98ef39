//! How many requests a token bucket admits, alone and with others.

use std::time::Instant;

use super::*;

fn admits(store: &Store, directives: &str) -> usize {
    store.start(rule(directives)).admitted(12, &get("/"))
}

fn a_bucket_starts_with_the_count_in_rate(store: &Store) {
    assert_eq!(admits(store, "rate 3/min"), 3);
    assert_eq!(admits(store, "rate 5/15m"), 5);
    assert_eq!(admits(store, "rate 4/h"), 4);
    assert_eq!(admits(store, "rate 6/day"), 6);
}

fn a_rate_below_one_still_holds_one_token(store: &Store) {
    assert_eq!(admits(store, "rate 0.01"), 1);
    assert_eq!(admits(store, "rate 0.01; burst 2"), 3);
}

fn burst_adds_to_the_capacity(store: &Store) {
    assert_eq!(admits(store, "rate 3/h; burst 4"), 7);
}

fn capacity_sets_it_outright(store: &Store) {
    assert_eq!(admits(store, "rate 3/h; capacity 8"), 8);
    assert_eq!(admits(store, "rate 10/h; capacity 2"), 2);
}

fn a_bucket_refills_and_never_faster_than_its_rate(store: &Store) {
    let proxy = store.start(rule("rate 20; capacity 2"));
    let start = Instant::now();
    let mut admitted = 0;
    eventually("twelve are admitted", || {
        admitted += proxy.admitted(1, &get("/"));
        admitted == 12
    });
    assert!(start.elapsed() >= Duration::from_millis(500), "ten tokens take half a second");
}

fn window_does_not_change_the_refill(store: &Store) {
    let proxy = store.start(rule("rate 1/h; window 1"));
    proxy.get("/");
    assert!(proxy.get("/").number("retry-after") > 3500);
}

fn a_refused_request_is_not_forwarded(store: &Store) {
    let upstream = Upstream::start();
    let proxy = store.in_front_of(&upstream.url(), "rate_limit { rate 2/h }");
    assert_eq!(proxy.admitted(5, &get("/")), 2);
    assert_eq!(upstream.requests().len(), 2);
}

fn two_locations_with_the_same_numbers_have_separate_buckets(store: &Store) {
    let proxy = store.start(site(
        "location /a { rate_limit { rate 2/h } }\nlocation /b { rate_limit { rate 2/h } }",
    ));
    assert_eq!(proxy.admitted(3, &get("/a")), 2);
    assert_eq!(proxy.admitted(3, &get("/b")), 2);
}

fn rules_with_one_name_share_buckets(store: &Store) {
    let proxy = store.start(
        "a.example { respond 200; rate_limit { name shared; rate 3/h } }
         b.example { respond 200; rate_limit { name shared; rate 3/h } }",
    );
    assert_eq!(proxy.admitted(2, &get("/").host("a.example")), 2);
    assert_eq!(proxy.admitted(2, &get("/").host("b.example")), 1);
}

fn rules_with_one_name_charge_a_request_once(store: &Store) {
    let shared = "rate_limit { name shared; rate 4/h }";
    let proxy = store.start(site(&format!("{shared}\nlocation /a {{ {shared} }}")));
    assert_eq!(proxy.admitted(6, &get("/a")), 4);
}

fn one_users_refusals_take_nothing_from_the_site_in_either_order_of_rules(store: &Store) {
    let user = "rate_limit { rate 1/min; key request.header.X-User }";
    let whole_site = "rate_limit { rate 3/min; key uri }";
    for rules in [[user, whole_site], [whole_site, user]] {
        let proxy = store.start(site(&rules.join("\n")));
        assert_eq!(proxy.admitted(3, &get("/").header("X-User", "a")), 1);
        assert_eq!(proxy.status(&get("/").header("X-User", "b")), 200);
    }
}

fn a_refusal_by_the_host_takes_nothing_from_the_location(store: &Store) {
    let proxy = store
        .start(site("rate_limit { rate 1/h }\nlocation /a { rate_limit { rate 2/h; key uri } }"));
    assert_eq!(proxy.admitted(5, &get("/a").from("127.0.1.1")), 1);
    assert_eq!(proxy.status(&get("/a").from("127.0.1.2")), 200);
}

fn two_rules_stay_exact_together_over_four_workers(store: &Store) {
    let rules = "rate_limit { rate 60/day }\nrate_limit { rate 5/day; key uri }";
    let proxy = store.start_with("workers 4", site(rules));
    let statuses = at_once(proxy.address(), (0..200).map(|n| get(&format!("/{}", n % 10))));
    let mut admitted = statuses.iter().filter(|&&status| status == 200).count();
    // Across a cluster's slots, a refund on its way may refuse what would just have fitted.
    eventually("each path has had its five", || {
        admitted += (0..10).map(|n| proxy.admitted(1, &get(&format!("/{n}")))).sum::<usize>();
        admitted >= 50
    });
    assert_eq!(admitted, 50);
    assert_eq!((0..20).map(|n| proxy.admitted(1, &get(&format!("/new{n}")))).sum::<usize>(), 10);
}

fn shared_rules_written_in_opposite_orders_do_not_deadlock(store: &Store) {
    let (a, b) = ("rate_limit { name a; rate 50/day }", "rate_limit { name b; rate 90/day }");
    let locations = format!("location /0 {{ {a}; {b} }}\nlocation /1 {{ {b}; {a} }}");
    let proxy = store.start_with("workers 4", site(&locations));
    let statuses = at_once(proxy.address(), (0..100).map(|n| get(&format!("/{}", n / 4 % 2))));
    assert_eq!(statuses.iter().filter(|&&status| status == 200).count(), 50);
}

on_every_store![
    a_bucket_starts_with_the_count_in_rate,
    a_rate_below_one_still_holds_one_token,
    burst_adds_to_the_capacity,
    capacity_sets_it_outright,
    a_bucket_refills_and_never_faster_than_its_rate,
    window_does_not_change_the_refill,
    a_refused_request_is_not_forwarded,
    two_locations_with_the_same_numbers_have_separate_buckets,
    rules_with_one_name_share_buckets,
    rules_with_one_name_charge_a_request_once,
    one_users_refusals_take_nothing_from_the_site_in_either_order_of_rules,
    a_refusal_by_the_host_takes_nothing_from_the_location,
    two_rules_stay_exact_together_over_four_workers,
    shared_rules_written_in_opposite_orders_do_not_deadlock,
];
