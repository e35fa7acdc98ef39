//! The bound on buckets: `max_buckets`, `when_full` and `bucket_ttl`.

use crate::support::*;

const BUCKETS: &str = "tidegate_ratelimit_buckets";

fn by_path(directives: &str) -> Tidegate {
    Tidegate::start(rule(&format!("key uri; {directives}")))
}

#[test]
fn a_full_registry_refuses_new_keys_with_deny_status() {
    let proxy = by_path("rate 5/h; max_buckets 3; deny_status 503");
    let statuses = ["/a", "/b", "/c", "/d", "/e"].map(|path| proxy.get(path).status());
    assert_eq!(statuses, [200, 200, 200, 503, 503]);
}

#[test]
fn known_keys_go_on_when_the_registry_is_full() {
    let proxy = by_path("rate 5/h; max_buckets 1; when_full reject");
    proxy.get("/known");
    assert_eq!(proxy.get("/new").status(), 429);
    assert_eq!(proxy.admitted(6, &get("/known")), 4);
}

#[test]
fn max_buckets_is_exact_over_four_workers() {
    let config = format!("{{ workers 4 }}\n{}", rule("rate 1/h; key uri; max_buckets 37"));
    let proxy = Tidegate::start(config);
    let statuses = at_once(proxy.address(), (0..100).map(|n| get(&format!("/{n}"))));
    assert_eq!(statuses.iter().filter(|&&status| status == 200).count(), 37);
}

#[test]
fn window_caps_retry_after_when_the_registry_is_full() {
    let proxy = by_path("rate 1/h; max_buckets 1; window 7");
    proxy.get("/a");
    assert!((1..=7).contains(&proxy.get("/b").number("retry-after")));
}

#[test]
fn a_refusal_by_a_full_registry_costs_nothing_under_other_rules() {
    let proxy = Tidegate::start(site(
        "rate_limit { rate 3/h }\nrate_limit { rate 9/h; key uri; max_buckets 1 }",
    ));
    proxy.get("/known");
    assert_eq!(proxy.admitted(5, &get("/new")), 0);
    assert_eq!(proxy.admitted(5, &get("/known")), 2);
}

#[test]
fn idle_buckets_expire_with_no_traffic() {
    let proxy = by_path("rate 10; bucket_ttl 1");
    proxy.get("/a");
    proxy.expect_metric("tidegate_ratelimit_evictions_total", &[], 1);
    proxy.expect_metric(BUCKETS, &[], 0);
}

#[test]
fn an_expired_bucket_makes_room_for_a_new_key() {
    let proxy = by_path("rate 10; max_buckets 1; bucket_ttl 1");
    proxy.get("/a");
    eventually("a new key is admitted", || proxy.get("/b").status() == 200);
}

#[test]
fn a_written_bucket_ttl_is_obeyed_even_if_shorter_than_the_refill() {
    let proxy = by_path("rate 1/h; bucket_ttl 500ms");
    proxy.get("/a");
    proxy.expect_metric(BUCKETS, &[], 0);
    assert_eq!(proxy.get("/a").status(), 200);
}

#[test]
fn under_evict_a_flood_of_keys_passes_and_frees_no_limited_client() {
    let proxy = by_path("rate 5/h; max_buckets 20; when_full evict");
    assert_eq!(proxy.admitted(5, &get("/drained")), 5);
    let mut client = proxy.connect();
    for n in 0..1000 {
        assert_eq!(client.send(&get(&format!("/{n}"))).status(), 200, "key {n}");
    }
    assert_eq!(proxy.get("/drained").status(), 429);
    assert!(proxy.metrics().sum(BUCKETS, &[]) <= 20.0);
}

#[test]
fn under_evict_a_client_drained_by_one_request_outlasts_a_flood_of_its_equals() {
    let proxy = by_path("rate 1/h; max_buckets 20; when_full evict");
    let mut client = proxy.connect();
    assert_eq!(client.send(&get("/drained")).status(), 200);
    for n in 0..1000 {
        assert_eq!(client.send(&get(&format!("/{n}"))).status(), 200, "key {n}");
    }
    assert_eq!(client.send(&get("/drained")).status(), 429);
}

#[test]
fn a_refused_request_evicts_nobody() {
    let proxy = Tidegate::start(site(
        "rate_limit { rate 1/h; key uri; max_buckets 1; when_full evict }\nrate_limit { rate 1/h }",
    ));
    assert_eq!(proxy.get("/drained").status(), 200);
    assert_eq!(proxy.get("/new").status(), 429);
    assert_eq!(proxy.status(&get("/drained").from("127.0.1.1")), 429);
}

#[test]
fn a_refused_request_makes_no_bucket() {
    let proxy = Tidegate::start(site(
        "rate_limit { name paths; rate 1/h; key uri; max_buckets 2 }\nrate_limit { rate 1/h }",
    ));
    assert_eq!(proxy.get("/first").status(), 200);
    for path in ["/a", "/b", "/c"] {
        assert_eq!(proxy.get(path).status(), 429);
    }
    proxy.expect_metric(BUCKETS, &[("rule", "paths")], 1);
    assert_eq!(proxy.status(&get("/second").from("127.0.1.1")), 200);
}

#[test]
fn a_full_registry_bans_nobody() {
    let proxy = by_path("rate 10; max_buckets 1; bucket_ttl 500ms; ban 1h");
    proxy.get("/a");
    eventually("a new key is admitted", || proxy.get("/b").status() == 200);
}

#[test]
fn bucket_ttl_drops_no_quota_ban_or_held_slot() {
    let upstream = Upstream::responding("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nfirst");
    let lasting = [
        ("/quota", "algorithm quota; limit 1; period month"),
        ("/ban", "rate 1/min; ban 1h"),
        ("/slot", "algorithm concurrency; limit 1"),
    ];
    let location = |(path, rule): (&str, &str)| {
        format!("location {path} {{ rate_limit {{ name {path}; {rule}; bucket_ttl 300ms }} }}\n")
    };
    let rules = lasting.map(location).concat() + &location(("/idle", "rate 1/h"));
    let proxy = Tidegate::in_front_of(&upstream.url(), &rules);
    let mut held = Vec::new();
    let mut status = |path| {
        let mut client = proxy.connect();
        client.write(get(path).bytes());
        let status = client.read_head().status();
        held.push(client);
        status
    };
    for (path, _) in lasting {
        assert_eq!([status(path), status(path)], [200, 429], "{path}");
    }
    status("/idle");
    proxy.expect_metric(BUCKETS, &[("rule", "/idle")], 0);
    assert_eq!(lasting.map(|(path, _)| status(path)), [429; 3]);
}

#[test]
fn under_evict_a_flood_of_keys_lifts_no_ban() {
    let proxy = by_path("rate 10; capacity 1; ban 1h; max_buckets 20; when_full evict");
    let mut client = proxy.connect();
    eventually("it is banned", || client.send(&get("/banned")).status() == 429);
    for n in 0..1000 {
        assert_eq!(client.send(&get(&format!("/{n}"))).status(), 200, "key {n}");
    }
    assert_eq!(client.send(&get("/banned")).status(), 429);
}

#[test]
fn a_quota_evicts_by_default_and_frees_no_spent_client() {
    let proxy = by_path("algorithm quota; limit 3; period month; max_buckets 20");
    assert_eq!(proxy.admitted(3, &get("/spent")), 3);
    assert_eq!((0..100).map(|n| proxy.admitted(1, &get(&format!("/{n}")))).sum::<usize>(), 100);
    assert_eq!(proxy.get("/spent").status(), 429);
}

#[test]
fn a_quota_has_room_for_a_million_keys_by_default() {
    let proxy = by_path("algorithm quota; limit 3; period month");
    proxy.expect_metric("tidegate_ratelimit_max_buckets", &[], 1_000_000);
}

#[test]
fn a_sliding_window_with_a_huge_limit_takes_little_memory() {
    let proxy = by_path("algorithm sliding_window; limit 1000000; window 1h");
    let resident_kib = || {
        let status = proxy.proc("status");
        let line = status.lines().find(|line| line.starts_with("VmRSS:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let mut client = proxy.connect();
    client.send(&get("/"));
    let before = resident_kib();
    for n in 0..200 {
        assert_eq!(client.send(&get(&format!("/{n}"))).status(), 200);
    }
    assert!(resident_kib() < before + 16 * 1024);
}

#[test]
fn two_rules_with_different_keys_admit_exactly_what_fits_at_once() {
    let rules = "rate_limit { rate 60/day }\nrate_limit { rate 5/day; key uri }";
    let proxy = Tidegate::start(format!("{{ workers 4 }}\n{}", site(rules)));
    let statuses = at_once(proxy.address(), (0..200).map(|n| get(&format!("/{}", n % 10))));
    assert_eq!(statuses.iter().filter(|&&status| status == 200).count(), 50);
}

#[test]
fn a_full_registry_says_so_and_recovers_by_itself() {
    let proxy = by_path("name paths; rate 40; burst 20; max_buckets 2");
    assert_eq!(["/a", "/b"].map(|path| proxy.get(path).status()), [200, 200]);
    assert_eq!(health(&proxy)["status"], "ok");
    let refusal = proxy.get("/new");
    assert_eq!(refusal.json()["reason"], "registry_full");
    assert_eq!(refusal.number("retry-after"), 7);

    let report = get("/health").send_to(proxy.admin());
    assert_eq!(report.status(), 200);
    assert_eq!(report.json()["status"], "degraded");
    assert_contains(report.text(), "rule paths refuses new keys");
    assert_contains(report.text(), "raise max_buckets or set when_full evict");

    eventually("it recovers", || health(&proxy)["status"] == "ok");
    assert_eq!(proxy.get("/new").status(), 200);
}

#[test]
fn only_a_refusal_by_a_full_registry_has_that_reason() {
    let proxy = by_path("rate 1/min; max_buckets 1");
    proxy.get("/known");
    let reasons = ["/new", "/known", "/new"].map(|path| proxy.get(path).json()["reason"].clone());
    assert_eq!(reasons.map(|reason| reason == "registry_full"), [true, false, true]);
}

#[test]
fn a_full_registry_in_a_dry_run_degrades_nothing() {
    let proxy = by_path("rate 1/h; max_buckets 1; dry_run");
    assert_eq!(["/a", "/b"].map(|path| proxy.get(path).status()), [200, 200]);
    assert_eq!(health(&proxy)["status"], "ok");
}

#[test]
fn raising_max_buckets_restores_health_at_once() {
    let limit = |max| rule(&format!("rate 1/h; key uri; on_reload keep; max_buckets {max}"));
    let proxy = Tidegate::start(limit(1));
    assert_eq!(["/a", "/b"].map(|path| proxy.get(path).status()), [200, 429]);
    assert_eq!(health(&proxy)["status"], "degraded");
    proxy.reload(limit(2));
    assert_eq!(health(&proxy)["status"], "ok");
}

#[test]
fn a_full_registry_drops_no_quota_ban_slot_or_reservation() {
    let upstream = Upstream::responding("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nfirst");
    let rules = [
        ("/quota", "algorithm quota; limit 1; period month; when_full reject"),
        ("/slot", "algorithm concurrency; limit 1"),
        ("/reserved", "rate 40; cost response.json.used { reserve 1 }"),
        ("/ban", "rate 1; capacity 1; ban 1h"),
        ("/idle", "rate 40"),
    ];
    let location = |(path, rule): (&str, &str)| {
        format!(
            "location {path} {{ rate_limit {{ name {path}; key uri; max_buckets 1; {rule} }} }}\n"
        )
    };
    let proxy = Tidegate::in_front_of(&upstream.url(), &rules.map(location).concat());
    let mut held = Vec::new();
    let mut status = |path: &str| {
        let mut client = proxy.connect();
        client.write(get(path).bytes());
        let status = client.read_head().status();
        held.push(client);
        status
    };
    assert_eq!(["/quota", "/slot", "/reserved"].map(&mut status), [200; 3]);
    eventually("it is banned", || status("/ban") == 429);
    assert_eq!(status("/idle"), 200);
    for rule in ["/ban", "/idle"] {
        proxy.expect_metric(BUCKETS, &[("rule", rule)], 0);
    }
    assert_eq!(["/quota/new", "/slot/new", "/reserved/new", "/ban"].map(status), [429; 4]);
}
