//! Looking up, resetting and banning one key.

use tempfile::TempDir;

use super::*;

/// Each admits two requests.
pub const ALGORITHMS: [&str; 3] = [
    "rate 2/h",
    "algorithm fixed_window; limit 2; window 3000d",
    "algorithm sliding_window; limit 2; window 3000d",
];

fn keyed(key: &str) -> Tidegate {
    Tidegate::start(rule(&format!("name users; rate 2/h; key {key}")))
}

#[test]
fn a_lookup_says_what_is_left() {
    let proxy = users("");
    proxy.admitted(1, &user("ann"));
    let usage = act(&proxy, "lookup", key("ann"));
    assert_eq!(["used", "remaining", "capacity"].map(|name| &usage[name]), [1, 1, 2]);
    assert_eq!(usage["retry_after"], Value::Null);
}

#[test]
fn a_lookup_says_how_long_an_exhausted_key_waits() {
    let proxy = users("");
    proxy.admitted(2, &user("ann"));
    assert_about(&act(&proxy, "lookup", key("ann"))["retry_after"], 1800);
}

#[test]
fn a_lookup_costs_no_token_and_no_bucket() {
    let proxy = users("");
    act(&proxy, "lookup", key("ann"));
    assert_eq!(overview(&proxy)["rules"][0]["buckets"], 0);
    assert_eq!(proxy.admitted(3, &user("ann")), 2);
}

#[test]
fn a_lookup_reads_the_numbers_of_a_tier() {
    let config = format!(
        "{{ api_keys keys.csv }}\n{}",
        rule("name users; key caller; rate 2/h; tier pro { rate 9/h }")
    );
    let proxy = Setup::run(config).file("keys.csv", "key,name,tier\nkey-bob,bob,pro\n").start();
    assert_eq!(act(&proxy, "lookup", key("bob"))["remaining"], 9);
    assert_eq!(act(&proxy, "lookup", json!({ "key": "jwt:ann", "tier": "pro" }))["remaining"], 9);
}

#[test]
fn a_reset_refills_its_key_and_no_other() {
    for algorithm in ALGORITHMS {
        let proxy =
            Tidegate::start(rule(&format!("name users; key request.header.X-User; {algorithm}")));
        let admitted = || ["ann", "bob"].map(|name| proxy.admitted(3, &user(name)));
        admitted();
        act(&proxy, "reset", key("ann"));
        assert_eq!(admitted(), [2, 0], "{algorithm}");
    }
}

#[test]
fn a_reset_lifts_an_earned_ban() {
    let proxy = users("ban 1d");
    proxy.admitted(3, &user("ann"));
    act(&proxy, "reset", key("ann"));
    assert_eq!(proxy.admitted(3, &user("ann")), 2);
}

#[test]
fn a_ban_refuses_its_key_and_no_other() {
    let proxy = users("");
    act(&proxy, "ban", key("ann"));
    assert_eq!(["ann", "bob"].map(|name| proxy.status(&user(name))), [429, 200]);
}

#[test]
fn a_ban_lasts_as_long_as_asked() {
    let proxy = users("");
    for (duration, seconds) in [(json!("2d"), 172_800), (json!(600), 600)] {
        act(&proxy, "ban", json!({ "key": "ann", "duration": duration }));
        assert_about(&proxy.send(&user("ann")).number("retry-after").into(), seconds);
    }
}

#[test]
fn a_ban_defaults_to_the_rules_own_or_an_hour() {
    for (directives, seconds) in [("ban 5h", 18_000), ("", 3600)] {
        assert_about(&act(&users(directives), "ban", key("ann"))["banned_seconds"], seconds);
    }
}

#[test]
fn a_key_with_no_limit_takes_no_ban() {
    assert_error(&call(&users("override ann { unlimited }"), "users", "ban", &key("ann")), 409);
}

#[test]
fn a_dry_run_rule_takes_no_ban() {
    assert_error(&call(&users("dry_run"), "users", "ban", &key("ann")), 409);
}

#[test]
fn an_unban_keeps_what_was_used() {
    let proxy = users("");
    proxy.admitted(1, &user("ann"));
    act(&proxy, "ban", key("ann"));
    act(&proxy, "unban", key("ann"));
    assert_eq!(proxy.admitted(3, &user("ann")), 1);
}

#[test]
fn a_ban_survives_a_reload() {
    let proxy = users("");
    act(&proxy, "ban", key("ann"));
    proxy.reload(rule(USERS));
    assert_eq!(proxy.status(&user("ann")), 429);
}

/// Runs each step in a process of its own, all on one state file.
fn across_restarts(directives: &str, steps: &[&dyn Fn(&Tidegate)]) {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("limits.state");
    for step in steps {
        let proxy = Tidegate::start(format!("{{ state_file {file:?} }}\n{}", rule(directives)));
        step(&proxy);
        proxy.stop();
    }
}

#[test]
fn a_ban_and_its_lifting_each_survive_a_restart() {
    across_restarts(
        USERS,
        &[
            &|proxy| drop(act(proxy, "ban", key("ann"))),
            &|proxy| {
                assert_eq!(proxy.status(&user("ann")), 429);
                act(proxy, "unban", key("ann"));
            },
            &|proxy| assert_eq!(proxy.status(&user("ann")), 200),
        ],
    );
}

#[test]
fn the_reset_of_a_quota_survives_a_restart() {
    across_restarts(
        "name users; key request.header.X-User; algorithm quota; limit 2; period month",
        &[
            &|proxy| assert_eq!(proxy.admitted(2, &user("ann")), 2),
            &|proxy| drop(act(proxy, "reset", key("ann"))),
            &|proxy| assert_eq!(proxy.admitted(3, &user("ann")), 2),
        ],
    );
}

#[test]
fn a_key_can_be_named_by_its_hash() {
    let proxy = users("");
    proxy.admitted(3, &user("ann"));
    let hash = &overview(&proxy)["rules"][0]["most_refused"][0]["hash"];
    act(&proxy, "reset", json!({ "hash": hash }));
    assert_eq!(proxy.status(&user("ann")), 200);
}

#[test]
fn an_address_stands_for_its_prefix() {
    let proxy = keyed("remote_address; ipv4_prefix 24");
    act(&proxy, "ban", key("127.0.5.1"));
    assert_eq!(["127.0.5.9", "127.0.6.1"].map(|ip| proxy.status(&get("/").from(ip))), [429, 200]);
}

#[test]
fn a_joined_key_is_a_list() {
    let proxy = keyed("request.header.X-User uri");
    act(&proxy, "ban", json!({ "key": ["ann", "/a"] }));
    assert_eq!(
        ["/a", "/b"].map(|path| proxy.status(&get(path).header("X-User", "ann"))),
        [429, 200]
    );
}

#[test]
fn variable_picks_among_alternatives() {
    let proxy = keyed("request.header.X-User or request.query.user");
    act(&proxy, "ban", json!({ "key": "ann", "variable": "request.query.user" }));
    assert_eq!([get("/?user=ann"), user("ann")].map(|each| proxy.status(&each)), [429, 200]);
}

#[test]
fn a_key_ignores_case_where_its_rule_does() {
    let proxy = users("ignore_case");
    act(&proxy, "ban", key("ANN"));
    assert_eq!(proxy.status(&user("Ann")), 429);
}

#[test]
fn a_change_is_logged_without_its_key() {
    let proxy = users("");
    let hash = &act(&proxy, "ban", key("private-key"))["hash"];
    let logs = proxy.stop().stderr;
    assert_contains(&logs, hash.as_str().unwrap());
    assert_lacks(&logs, "private-key");
}

#[test]
fn an_unknown_rule_or_action_is_404() {
    let proxy = users("");
    assert_error(&call(&proxy, "nobody", "lookup", &key("ann")), 404);
    assert_error(&call(&proxy, "users", "pardon", &key("ann")), 404);
}

#[test]
fn a_bad_body_is_400_and_bans_nobody() {
    let proxy = users("");
    let bodies = [
        "",
        "{",
        "[]",
        "{}",
        r#"{"key": ""}"#,
        r#"{"key": 7}"#,
        r#"{"key": []}"#,
        r#"{"key": ["ann", "bob"]}"#,
        r#"{"hash": "xyz"}"#,
        r#"{"hash": "€€€€€€€€"}"#,
        r#"{"key": "ann", "hash": "000000000000000000000000"}"#,
        r#"{"key": "ann", "durration": "1m"}"#,
        r#"{"key": "ann", "duration": "soon"}"#,
        r#"{"key": "ann", "duration": 0}"#,
        r#"{"key": "ann", "duration": -1}"#,
        r#"{"key": "ann", "duration": 1e300}"#,
        r#"{"key": "ann", "variable": "uri"}"#,
        r#"{"key": "ann", "tier": 1}"#,
    ];
    for body in bodies {
        assert_error(&post("/api/rules/users/ban", body).send_to(proxy.admin()), 400);
    }
    assert_eq!(overview(&proxy)["rules"][0]["banned_keys"], 0);
}

#[test]
fn a_rule_by_address_takes_only_an_address() {
    assert_error(&call(&keyed("remote_address"), "users", "ban", &key("ann")), 400);
}

#[test]
fn a_range_wider_than_a_key_is_not_taken_for_its_first_address() {
    assert_error(&call(&keyed("remote_address"), "users", "ban", &key("127.0.5.0/24")), 400);
}

#[test]
fn a_huge_body_is_413() {
    assert_error(&call(&users(""), "users", "lookup", &key(&"a".repeat(64 << 10))), 413);
}

#[test]
fn a_caller_that_is_not_in_the_key_file_is_an_error() {
    let config = format!("{{ api_keys keys.csv }}\n{}", rule("name users; rate 1; key caller"));
    let proxy = Setup::run(config).file("keys.csv", "key,name,tier\nk-1,acme,pro").start();
    act(&proxy, "ban", key("acme"));
    for wrong in ["k-1", "amce"] {
        assert_error(&call(&proxy, "users", "ban", &key(wrong)), 400);
    }
}
