//! What lasts across a reload in any store.

use super::*;

fn keep_holds_what_was_used_under_a_new_limit_for_every_algorithm(store: &Store) {
    for algorithm in Algorithm::ALL {
        let limit = |limit| algorithm.rule(limit, "name api; on_reload keep");
        let mut holder = Holder::start(store, &limit(2));
        assert_eq!(holder.admitted(4, &get("/")), 2, "{algorithm:?}");
        holder.reload(&limit(5));
        holder.expect_room(3, &get("/"));
        holder.reload(&limit(3));
        holder.expect_room(0, &get("/"));
    }
}

fn a_quota_raised_from_10_to_20_after_50_requests_admits_10_more(store: &Store) {
    let quota = |limit| site(&Algorithm::Quota.rule(limit, "name plan; on_reload fresh"));
    let proxy = store.start(quota(10));
    assert_eq!(proxy.admitted(50, &get("/")), 10);
    proxy.reload(quota(20));
    proxy.expect_room(10, &get("/"));
}

fn a_ban_outlasts_reloads(store: &Store) {
    let hosts = rule("name login; rate 1/min; ban 1h; on_reload fresh");
    let proxy = store.start(&hosts);
    proxy.refusal(&get("/"));
    for _ in 0..2 {
        proxy.reload(&hosts);
        assert_waits_about(&proxy.get("/"), 3600);
    }
}

fn slots_outlast_a_reload_and_still_come_back(store: &Store) {
    let rules = Algorithm::Concurrency.rule(2, "name calls; on_reload fresh");
    let mut holder = Holder::start(store, &rules);
    holder.admitted(1, &get("/"));
    holder.reload(&rules);
    holder.expect_room(1, &get("/"));
    holder.hang_up();
    holder.expect_room(2, &get("/"));
}

fn a_reserve_taken_before_a_reload_is_settled_after_it(store: &Store) {
    let upstream = ManualUpstream::start();
    let rules = Algorithm::Quota.rule(10, "name plan; cost response.header.X-Cost { reserve 5 }")
        + "location /probe { respond 200 }";
    let proxy = store.in_front_of(&upstream.url(), &rules);
    let (_client, mut server) = in_flight(&proxy, &upstream, &get("/"));
    proxy.reload(forwarding(&upstream.url(), &rules));
    server.write("HTTP/1.1 200 OK\r\nX-Cost: 0\r\nContent-Length: 0\r\n\r\n");
    proxy.expect_room(2, &get("/probe"));
}

fn a_refund_from_before_a_reload_adds_nothing_to_the_buckets_after_it(store: &Store) {
    for algorithm in Algorithm::TIMED {
        let upstream = ManualUpstream::start();
        let rules = algorithm.rule(3, "name login; count_status 403; ban 1h")
            + "location /no { respond 403 }";
        let proxy = store.in_front_of(&upstream.url(), &rules);
        let (mut client, mut server) = in_flight(&proxy, &upstream, &get("/"));
        proxy.reload(forwarding(&upstream.url(), &rules));
        assert_eq!(proxy.get("/no").status(), 403);
        server.write(OK);
        client.read();
        proxy.expect_room(2, &get("/no"));
    }
}

fn a_rule_with_a_new_algorithm_starts_afresh(store: &Store) {
    let mut holder = Holder::start(store, "");
    for algorithm in Algorithm::ALL {
        holder.reload(&algorithm.rule(2, "name api; on_reload keep"));
        holder.expect_room(2, &get("/"));
    }
}

fn a_delayed_request_outlasts_a_reload(store: &Store) {
    let proxy = store.start(rule("rate 1/500ms; delay 9s"));
    proxy.get("/");
    let mut client = proxy.begin(&get("/"));
    proxy.expect_metric(DECISIONS, &[], 2);
    proxy.reload(site(""));
    assert_eq!(client.read().status(), 200);
}

on_every_store![
    keep_holds_what_was_used_under_a_new_limit_for_every_algorithm,
    a_quota_raised_from_10_to_20_after_50_requests_admits_10_more,
    a_ban_outlasts_reloads,
    slots_outlast_a_reload_and_still_come_back,
    a_reserve_taken_before_a_reload_is_settled_after_it,
    a_refund_from_before_a_reload_adds_nothing_to_the_buckets_after_it,
    a_rule_with_a_new_algorithm_starts_afresh,
    a_delayed_request_outlasts_a_reload,
];
