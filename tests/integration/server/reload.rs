//! SIGHUP.

use crate::support::*;

const RELOADS: &str = "tidegate_config_reloads_total";

/// How many requests pass after a reload, when `used` passed before it.
fn admitted_after_reload(before: &str, used: usize, after: &str) -> usize {
    let proxy = Tidegate::start(before);
    assert_eq!(proxy.admitted(used, &get("/")), used);
    proxy.reload(after);
    proxy.admitted(12, &get("/"))
}

#[test]
fn a_reload_changes_the_limit() {
    assert_eq!(admitted_after_reload(&rule("rate 1/h"), 0, &rule("rate 4/h")), 4);
}

#[test]
fn a_reload_starts_fresh_buckets_by_default() {
    let config = rule("name api; rate 3/h");
    assert_eq!(admitted_after_reload(&config, 3, &config), 3);
}

#[test]
fn keep_remembers_what_was_used() {
    let config = rule("rate 3/h; on_reload keep");
    assert_eq!(admitted_after_reload(&config, 2, &config), 1);
}

#[test]
fn keep_holds_what_was_used_under_the_new_numbers() {
    let limit = |rate| rule(&format!("name api; rate {rate}; on_reload keep"));
    assert_eq!(admitted_after_reload(&limit("3/h"), 3, &limit("10/h")), 7);
    assert_eq!(admitted_after_reload(&limit("10/h"), 3, &limit("5/day")), 2);
    assert_eq!(admitted_after_reload(&limit("10/h"), 6, &limit("2/h")), 0);
}

#[test]
fn refusals_before_a_reload_are_not_held_against_a_raised_limit() {
    let proxy = Tidegate::start(rule("rate 10/day; on_reload keep"));
    assert_eq!(proxy.admitted(50, &get("/")), 10);
    proxy.reload(rule("rate 20/day; on_reload keep"));
    assert_eq!(proxy.admitted(15, &get("/")), 10);
}

#[test]
fn keep_can_be_set_for_all_rules() {
    let config = format!("{{ on_reload keep }}\n{}", rule("rate 3/h"));
    assert_eq!(admitted_after_reload(&config, 2, &config), 1);
}

#[test]
fn a_rules_own_on_reload_beats_the_setting() {
    let config = format!("{{ on_reload keep }}\n{}", rule("rate 3/h; on_reload fresh"));
    assert_eq!(admitted_after_reload(&config, 2, &config), 3);
}

#[test]
fn keep_starts_afresh_under_a_new_name_or_key() {
    let before = rule("name a; rate 3/h; on_reload keep");
    for change in ["name b", "name a; key uri"] {
        let after = rule(&format!("{change}; rate 3/h; on_reload keep"));
        assert_eq!(admitted_after_reload(&before, 3, &after), 3, "{change}");
    }
}

#[test]
fn keep_follows_a_named_rule_that_moves() {
    let kept = "rate_limit { name api; rate 3/h; on_reload keep }";
    let moved = site(&format!("rate_limit {{ rate 9/h }}\nlocation / {{ {kept} }}"));
    assert_eq!(admitted_after_reload(&site(kept), 2, &moved), 1);
}

#[test]
fn a_kept_registry_takes_its_new_max_buckets() {
    let limit = |max| rule(&format!("rate 1/h; key uri; on_reload keep; max_buckets {max}"));
    let proxy = Tidegate::start(limit(1));
    proxy.get("/a");
    proxy.reload(limit(2));
    assert_eq!(["/a", "/b", "/c"].map(|path| proxy.get(path).status()), [429, 200, 429]);
}

#[test]
fn a_kept_registry_shrinks_to_a_lowered_max_buckets() {
    let kept = "rate 9/h; key uri; on_reload keep; when_full evict";
    let proxy = Tidegate::start(rule(&format!("{kept}; max_buckets 50")));
    at_once(proxy.address(), (0..50).map(|n| get(&format!("/{n}"))));
    proxy.reload(rule(&format!("{kept}; max_buckets 10")));
    assert_eq!(proxy.get("/new").status(), 200);
    proxy.expect_metric("tidegate_ratelimit_buckets", &[], 10);
}

#[test]
fn a_broken_config_leaves_the_old_one_and_its_buckets() {
    let proxy = Tidegate::start(rule("rate 3/h"));
    proxy.get("/");
    assert!(!proxy.try_reload(rule("rate 9/h; brust 1")));
    assert_eq!(proxy.admitted(5, &get("/")), 2);
}

#[test]
fn a_failed_reload_logs_an_error_with_the_diagnostics() {
    let proxy = Tidegate::start(site(""));
    assert!(!proxy.try_reload(rule("rate 9/h; brust 1")));
    assert_contains(&proxy.log_line("reload failed"), "ERROR");
    proxy.log_line("did you mean `burst`?");
}

#[test]
fn reloads_are_counted_by_result() {
    let proxy = Tidegate::start(site(""));
    assert!(!proxy.try_reload("* {"));
    proxy.reload(site(""));
    proxy.reload(site(""));
    proxy.expect_metric(RELOADS, &[("result", "failure")], 1);
    proxy.expect_metric(RELOADS, &[("result", "success")], 2);
}

#[test]
fn counters_outlast_a_reload() {
    let config = rule("name api; rate 9/h");
    let proxy = Tidegate::start(&config);
    proxy.get("/");
    proxy.reload(&config);
    proxy.get("/");
    proxy.expect_metric("ferron_ratelimit_allowed", &[], 2);
    proxy.expect_metric("tidegate_ratelimit_decisions_total", &[("rule", "api")], 2);
}

#[test]
fn included_files_are_read_again() {
    let config = "include site.conf";
    let proxy = Setup::run(config).file("site.conf", "* { respond 200 old }").start();
    proxy.write("site.conf", "* { respond 200 new }");
    proxy.reload(config);
    assert_eq!(proxy.get("/").text(), "new");
}

#[test]
fn an_open_connection_uses_the_new_config_from_its_next_request() {
    let proxy = Tidegate::start("* { respond 200 old }");
    let mut client = proxy.connect();
    assert_eq!(client.send(&get("/")).text(), "old");
    proxy.reload("* { respond 200 new }");
    assert_eq!(client.send(&get("/")).text(), "new");
}

#[test]
fn a_reload_changes_the_upstream() {
    let (old, new) = (Upstream::start(), Upstream::start());
    let proxy = Tidegate::start(format!("* {{ proxy {} }}", old.url()));
    let mut client = proxy.connect();
    client.send(&get("/before"));
    proxy.reload(format!("* {{ proxy {} }}", new.url()));
    client.send(&get("/after"));
    assert_eq!((old.last().target(), new.last().target()), ("/before", "/after"));
}

#[test]
fn a_request_in_flight_outlasts_a_reload() {
    let upstream = ManualUpstream::start();
    let proxy = Tidegate::in_front_of(&upstream.url(), "");
    let mut client = proxy.connect();
    client.write(get("/").bytes());
    let mut server = upstream.accept();
    server.read();
    proxy.reload(site(""));
    server.write(OK);
    assert_eq!(client.read().text(), "upstream");
}

#[test]
fn reloads_under_load_fail_no_request_and_keep_the_count_exact() {
    let upstream = Upstream::start();
    let limit = |n| {
        format!(
            "{{ workers 4 }}\n* {{ rate_limit {{ rate 1/day; capacity {n}; on_reload keep }} }}"
        )
    };
    let proxy = Setup::run(limit(20)).args(&["--upstream", &upstream.url()]).start();
    let load = Load::start(proxy.address(), &get("/"));
    for step in 2..=10 {
        proxy.reload(limit(20 * step));
    }
    eventually("the last limit is reached", || load.count(200) >= 200);
    let refused = load.count(429);
    eventually("more are refused", || load.count(429) > refused + 20);
    let mut statuses = load.finish();
    statuses.remove(&429);
    assert_eq!(statuses, [(200, 200)].into());
    assert_eq!(upstream.requests().len(), 200);
}

#[test]
fn listeners_open_and_close_to_match() {
    let (old, new) = (Port::reserve(), Port::reserve());
    let proxy = Tidegate::start(format!("{old} {{ respond 200 }}"));
    proxy.reload(format!("{new} {{ respond 200 }}"));
    assert_eq!(get("/").send_to(new.address()).status(), 200);
    eventually("the old listener is closed", || !old.is_open());
}

#[test]
fn a_request_in_flight_outlasts_its_listener() {
    let (port, upstream) = (Port::reserve(), ManualUpstream::start());
    let proxy = Tidegate::start(format!("{port} {{ proxy {} }}", upstream.url()));
    let mut client = Wire::connect(port.address());
    client.write(get("/").bytes());
    let mut server = upstream.accept();
    server.read();
    proxy.reload(site(""));
    eventually("the listener is closed", || !port.is_open());
    server.write(OK);
    assert_eq!(client.read().text(), "upstream");
}

#[test]
fn a_port_in_use_fails_the_whole_reload() {
    let (free, taken) = (Port::reserve(), Port::reserve());
    let _holder = ManualUpstream::on(taken.address());
    let proxy = Tidegate::start(rule("rate 2/h; on_reload keep"));
    proxy.get("/");
    let raised = rule("rate 9/h; on_reload keep");
    assert!(!proxy.try_reload(format!("{raised}{free}, {taken} {{ respond 200 }}")));
    assert_eq!(proxy.admitted(5, &get("/")), 1);
    assert!(!free.is_open());
}

#[test]
fn a_setting_that_needs_a_restart_is_named_in_a_warning() {
    let proxy = Tidegate::start("{ workers 1 }\n* { respond 200 old }");
    proxy.reload("{ workers 2 }\n* { respond 200 new }");
    let line = proxy.log_line("restart");
    assert_contains(&line, "WARN");
    assert_contains(&line, "workers");
    assert_eq!(proxy.get("/").text(), "new");
}

#[test]
fn sighup_does_not_end_a_run_that_has_no_file() {
    let upstream = Upstream::start();
    let proxy = Setup::command(&["run", "--upstream", &upstream.url(), "--rate", "9/h"]).start();
    proxy.signal(Signal::HUP);
    assert_eq!(proxy.get("/").status(), 200);
    proxy.stop();
}

#[test]
fn a_waiter_from_before_a_fresh_reload_frees_nothing_by_leaving() {
    let config = rule("rate 1/h; delay 1d");
    let proxy = Tidegate::start(&config);
    let wait_behind_a_full_bucket = |delayed| {
        proxy.get("/");
        let mut client = proxy.connect();
        client.write(get("/").bytes());
        proxy.expect_metric(
            "tidegate_ratelimit_decisions_total",
            &[("outcome", "delayed")],
            delayed,
        );
        client
    };
    let old = wait_behind_a_full_bucket(1);
    proxy.reload(&config);
    let mut new = wait_behind_a_full_bucket(2);
    drop(old);
    assert!(new.is_idle_for(std::time::Duration::from_secs(1)));
}
