//! What the metrics and the log tell of decisions, and what they keep to themselves.

use super::*;

fn decisions_are_labelled_by_rule_algorithm_store_and_outcome(store: &Store) {
    for algorithm in Algorithm::ALL {
        let mut holder = Holder::start(store, &algorithm.rule(2, "name api"));
        holder.admitted(5, &get("/"));
        for (outcome, count) in [("allowed", 2), ("rejected", 3)] {
            let labels = [
                ("rule", "api"),
                ("algorithm", algorithm.name()),
                ("store", store.label),
                ("key_type", "ip"),
                ("outcome", outcome),
            ];
            holder.proxy.expect_metric(DECISIONS, &labels, count);
        }
    }
}

fn keys_that_ferron_lacks_have_the_type_other(store: &Store) {
    let proxy = store.start(rule("rate 1/h; key request.query.id"));
    proxy.admitted(3, &get("/?id=a"));
    let other = [("ferron_ratelimit_key_type", "other")];
    proxy.expect_metric("ferron_ratelimit_allowed", &other, 1);
    proxy.expect_metric("ferron_ratelimit_rejected", &other, 2);
}

fn a_delayed_request_counts_as_allowed_for_ferron(store: &Store) {
    let proxy = store.start(rule("rate 1/100ms; delay 9s"));
    at_once(proxy.address(), vec![get("/"); 3]);
    proxy.expect_metric("ferron_ratelimit_allowed", &[], 3);
}

fn held_slots_are_a_gauge(store: &Store) {
    const ACTIVE: &str = "tidegate_ratelimit_concurrency_active";
    let mut holder = Holder::start(store, &Algorithm::Concurrency.rule(3, "name calls"));
    holder.admitted(5, &get("/"));
    holder.proxy.expect_metric(ACTIVE, &[("rule", "calls")], 3);
    holder.hang_up();
    holder.proxy.expect_metric(ACTIVE, &[("rule", "calls")], 0);
}

fn banned_keys_and_their_requests_are_counted(store: &Store) {
    let proxy = store.start(rule("name login; rate 1/h; key uri; ban 1h"));
    for path in ["/a", "/b"] {
        proxy.admitted(4, &get(path));
    }
    proxy.expect_metric("tidegate_ratelimit_banned_keys", &[("rule", "login")], 2);
    proxy.expect_metric("ferron_ratelimit_rejected", &[], 6);
    assert!(proxy.metrics().sum(DECISIONS, &[("outcome", "banned")]) >= 4.0);
}

fn a_ban_that_has_ended_leaves_the_gauge(store: &Store) {
    let proxy = store.start(rule("rate 1/h; ban 300ms"));
    proxy.refusal(&get("/"));
    proxy.log_line("key banned");
    proxy.expect_metric("tidegate_ratelimit_banned_keys", &[], 0);
}

fn the_remaining_ratio_shows_how_near_callers_are_to_the_limit(store: &Store) {
    let proxy = store.start(site(&Algorithm::Quota.rule(4, "")));
    proxy.admitted(3, &get("/"));
    proxy.expect_metric("tidegate_ratelimit_remaining_ratio_count", &[], 3);
    let sum = proxy.metrics().sum("tidegate_ratelimit_remaining_ratio_sum", &[]);
    assert!((sum - 1.5).abs() < 0.01, "{sum}");
}

/// The metrics and the log after `key` has met a refusal, a ban and a dry run.
fn after_refusals(store: &Store, options: &str, key: &str) -> (String, String) {
    let rules = ["", "ban 1h", "dry_run"].into_iter().enumerate().map(|(n, kind)| {
        let rule = format!("rate 1/h; key request.query.id; {options}\n{kind}");
        format!("location /{n} {{ rate_limit {{ {rule} }} }}\n")
    });
    let hosts = site(&rules.collect::<String>());
    let proxy = store.launch("", hosts, |setup| setup.args(&["--log-level", "debug"]));
    for n in 0..3 {
        proxy.admitted(2, &get(&format!("/{n}?id={key}")));
    }
    (proxy.metrics().text, proxy.process.stop().stderr)
}

/// The lines of a log about those three events.
fn events(logs: &str) -> [&str; 3] {
    ["bucket exhausted", "key banned", "dry run would refuse"].map(|event| {
        logs.lines().find(|line| line.contains(event)).unwrap_or_else(|| panic!("{event}: {logs}"))
    })
}

fn the_log_names_a_key_only_by_its_hash(store: &Store) {
    let (_, logs) = after_refusals(store, "", "private-key");
    assert_lacks(&logs, "private-key");
    for line in events(&logs) {
        assert_contains(line, "key=");
    }
}

fn reveal_keys_puts_the_key_in_the_log_and_in_no_metric(store: &Store) {
    let (metrics, logs) = after_refusals(store, "reveal_keys", "private-key");
    assert_lacks(&metrics, "private-key");
    for line in events(&logs) {
        assert_contains(line, "private-key");
    }
}

fn a_revealed_key_cannot_forge_a_log_line(store: &Store) {
    let (_, logs) = after_refusals(store, "reveal_keys", "a%0Aforged%1B");
    assert_lacks(&logs, "\nforged");
    assert_lacks(&logs, "\x1b");
}

fn a_refusals_line_says_where_why_and_for_how_long(store: &Store) {
    let hosts = site(
        "location /spent { rate_limit { rate 1/h } }
         location /banned { rate_limit { rate 1/min; ban 1h } }
         location /large { rate_limit { rate 1/h; cost request.query.n } }",
    );
    let arguments = ["--log-level", "debug", "--log-format", "json"];
    let proxy = store.launch("", hosts, |setup| setup.args(&arguments));
    for path in ["/spent", "/banned", "/large?n=2"] {
        proxy.admitted(3, &get(path));
    }
    let logs = proxy.process.stop().stderr;
    for (route, reason, waits) in [
        ("/spent", "exhausted", true),
        ("/banned", "banned", true),
        ("/large", "cost_too_high", false),
    ] {
        let is_wanted =
            |line: &&str| line.contains("DEBUG") && line.contains(&format!("{route}\","));
        let line = logs.lines().find(is_wanted).unwrap_or_else(|| panic!("{route}: {logs}"));
        for (name, value) in
            [("algorithm", "token_bucket"), ("store", store.label), ("reason", reason)]
        {
            assert_contains(line, &format!(r#""{name}":"{value}""#));
        }
        assert_eq!(line.contains(r#""wait":3"#), waits, "{line}");
    }
}

fn check_times_are_counted_once_for_each_route_and_outlive_a_reload(store: &Store) {
    const COUNT: &str = "tidegate_ratelimit_route_check_duration_seconds_count";
    let hosts = "localhost {
        respond 200
        rate_limit { rate 99/h }
        location /a { rate_limit { name shared; rate 99/h }; rate_limit { rate 1/h } }
        location /b { rate_limit { name shared; rate 99/h } }
    }";
    let proxy = store.start(hosts);
    proxy.admitted(2, &get("/a"));
    proxy.reload(hosts);
    for path in ["/a", "/b", "/elsewhere"] {
        proxy.get(path);
    }
    for (route, count) in [("localhost", 5), ("localhost/a", 3), ("localhost/b", 1)] {
        proxy.expect_metric(COUNT, &[("route", route)], count);
    }
}

#[test]
fn a_refusals_line_names_a_full_queue_or_registry() {
    let hosts = rule("rate 1/h; key uri; max_buckets 1; delay 9h { max_waiting 1 }");
    let proxy = Store::memory().launch("", hosts, |setup| setup.args(&["--log-level", "debug"]));
    assert_eq!(["/a", "/b"].map(|path| proxy.get(path).status()), [200, 429]);
    let _waiting = [(); 2].map(|()| proxy.begin(&get("/a")));
    for reason in ["registry_full", "queue_full"] {
        assert_contains(&proxy.log_line(reason), "DEBUG");
    }
}

on_every_store![
    decisions_are_labelled_by_rule_algorithm_store_and_outcome,
    keys_that_ferron_lacks_have_the_type_other,
    a_delayed_request_counts_as_allowed_for_ferron,
    held_slots_are_a_gauge,
    banned_keys_and_their_requests_are_counted,
    a_ban_that_has_ended_leaves_the_gauge,
    the_remaining_ratio_shows_how_near_callers_are_to_the_limit,
    the_log_names_a_key_only_by_its_hash,
    reveal_keys_puts_the_key_in_the_log_and_in_no_metric,
    a_revealed_key_cannot_forge_a_log_line,
    a_refusals_line_says_where_why_and_for_how_long,
    check_times_are_counted_once_for_each_route_and_outlive_a_reload,
];
