//! What `check` says of rules, callers and stores: in plain words, in warnings and in errors.

use crate::support::*;

const CALLERS: &str = "api_keys keys.csv; state_file limits.state";
const SECRET: &str = "secret a-secret-of-thirty-two-bytes-or-more";

fn check(settings: &str, directives: &str) -> Setup {
    Setup::check(rule_under(settings, &format!("name r; {directives}")))
        .file("keys.csv", "key,name,tier\nk,acme,pro\n")
}

/// Asserts that a rule draws no warning, and that its description has every part.
#[track_caller]
fn assert_says(directives: &str, parts: &[&str]) {
    let output = check(CALLERS, directives).output().exited(0);
    assert_eq!(output.stderr, "");
    parts.iter().for_each(|part| assert_contains(&output.stdout, part));
}

/// The messages under `kind`, without the quoted config, which would match anything.
#[track_caller]
fn messages(setup: Setup, code: i32, kind: &str) -> String {
    let report = setup.args(&["--json"]).output().exited(code).json();
    let problems = report[kind].as_array().unwrap().iter();
    problems.map(|problem| format!("{} {}\n", problem["message"], problem["fix"])).collect()
}

/// Each case is a rule's directives, and what its error must mention.
#[track_caller]
fn assert_refused(cases: &[(&str, &str)]) {
    for (directives, mention) in cases {
        assert_contains(&messages(check(CALLERS, directives), 1, "errors"), mention);
    }
}

#[track_caller]
fn assert_settings_refused(settings: &str, mention: &str) {
    assert_contains(&messages(check(settings, "rate 1"), 1, "errors"), mention);
}

#[test]
fn each_algorithm_is_put_in_words() {
    assert_says("algorithm sliding_window; limit 7; window 15m", &["7 in any 15 minutes"]);
    assert_says("algorithm fixed_window; limit 7; window 2h", &["7", "2 hours"]);
    assert_says("algorithm concurrency; limit 7", &["7 at a time"]);
    assert_says(
        "algorithm quota; limit 7; period week; timezone Asia/Tokyo",
        &["7", "week", "Asia/Tokyo"],
    );
}

#[test]
fn keys_are_put_in_words() {
    assert_says("rate 1; key caller", &["per caller"]);
    assert_says("rate 1; key remote_address uri", &["address and path"]);
    assert_says("rate 1; key request.cookie.sid or remote_address", &["sid", "or", "address"]);
}

#[test]
fn tiers_and_overrides_are_shown_with_what_they_inherit() {
    assert_says(
        "key caller; rate 10/min; burst 3
         tier pro { multiplier 10 }; tier gold { unlimited }; override acme { rate 50/min }",
        &[
            "pro",
            "103 at once, then 100 a minute",
            "gold",
            "unlimited",
            "53 at once, then 50 a minute",
        ],
    );
}

#[test]
fn conditions_are_put_in_words() {
    assert_says(
        "rate 1; only { request.method POST PUT }; skip { remote_address 10.0.0.0/8 }",
        &["only", "POST", "PUT", "10.0.0.0/8"],
    );
}

#[test]
fn costs_are_put_in_words() {
    assert_says("rate 900; cost 17", &["17"]);
    assert_says("rate 900; cost request.query.n { default 17 }", &["17"]);
    assert_says("rate 900; cost response.json.usage.total { reserve 17 }", &["usage.total", "17"]);
}

#[test]
fn consequences_are_put_in_words() {
    assert_says("rate 1; count_status 401 5xx", &["401", "5xx"]);
    assert_says("rate 1; delay 3s", &["3 seconds"]);
    assert_says("rate 1; ban 10m { max 2h }", &["ban", "10 minutes", "2 hours"]);
    assert_says("rate 1; dry_run", &["dry run"]);
}

#[test]
fn a_quota_with_no_store_draws_a_warning() {
    let setup = check("", "algorithm quota; limit 5; period day");
    assert_contains(&messages(setup, 0, "warnings"), "state_file");
}

#[test]
fn an_unnamed_quota_or_ban_draws_a_warning() {
    for directives in ["algorithm quota; limit 5; period day", "rate 1; ban 1h"] {
        let setup = Setup::check(rule_under("state_file limits.state", directives));
        assert_contains(&messages(setup, 0, "warnings"), "name");
    }
}

#[test]
fn a_directive_that_its_algorithm_cannot_use_is_refused() {
    assert_refused(&[
        ("rate 1; limit 5", "limit"),
        ("rate 1; period day", "period"),
        ("algorithm sliding_window; limit 5; window 1m; burst 2", "burst"),
        ("algorithm fixed_window; limit 5; window 1m; rate 2", "rate"),
        ("algorithm fixed_window; limit 5; window 1m; timezone UTC", "timezone"),
        ("algorithm concurrency; limit 5; capacity 2", "capacity"),
        ("algorithm quota; limit 5; period day; tier pro { rate 2 }", "rate"),
    ]);
}

#[test]
fn an_algorithm_without_its_numbers_is_refused() {
    assert_refused(&[
        ("algorithm sliding_window; window 1m", "limit"),
        ("algorithm concurrency", "limit"),
        ("algorithm quota; limit 5", "period"),
    ]);
}

#[test]
fn an_unknown_word_is_refused_with_the_known_ones() {
    assert_refused(&[
        ("algorithm sliding_widow; limit 5", "sliding_window"),
        ("algorithm quota; limit 5; period year", "month"),
        ("algorithm quota; limit 5; period day; timezone Mars/Olympus", "zone"),
        ("rate 1; when_missing ignore", "skip"),
        ("rate 1; headers all", "ietf"),
        ("rate 1; key calller", "caller"),
    ]);
}

#[test]
fn a_value_out_of_range_is_refused() {
    assert_refused(&[
        ("rate 1; cost -1", "-1"),
        ("rate 1; count_status 99", "99"),
        ("rate 1; ban 1h { max 1m }", "max"),
        ("rate 1; tier pro { multiplier 0 }", "0"),
        ("rate 1; skip { remote_address 10.0.0.0/33 }", "10.0.0.0/33"),
    ]);
}

#[test]
fn a_tier_that_contradicts_itself_or_another_is_refused() {
    assert_refused(&[
        ("rate 1; tier pro { unlimited; rate 5 }", "unlimited"),
        ("rate 1; tier pro { rate 5 }; tier PRO { rate 6 }", "tier"),
    ]);
}

#[test]
fn an_empty_skip_does_not_switch_a_rule_off_without_a_warning() {
    assert_refused(&[("rate 1; skip { }", "no condition")]);
}

#[test]
fn fallback_in_a_location_is_refused() {
    let setup = Setup::check(site("location /a { rate_limit { rate 1; fallback } }"));
    assert_contains(&messages(setup, 1, "errors"), "fallback");
}

#[test]
fn a_claim_with_no_jwt_setting_is_refused() {
    assert_refused(&[("rate 1; key jwt.org", "add `jwt")]);
}

#[test]
fn jwt_needs_exactly_one_source_of_keys() {
    assert_settings_refused("jwt { audience api }", "public_key");
    assert_settings_refused(&format!("jwt {{ {SECRET}; jwks keys.json }}"), "public_key");
}

#[test]
fn an_empty_secret_is_refused() {
    assert_settings_refused("jwt { secret {{env.UNSET:-}} }", "empty");
}

#[test]
fn a_file_with_no_keys_for_tokens_is_refused() {
    assert_settings_refused("jwt { public_key keys.csv }", "public key");
    assert_settings_refused("jwt { jwks keys.csv }", "JWKS");
}

#[test]
fn refresh_is_refused_without_a_url() {
    assert_settings_refused(&format!("jwt {{ {SECRET}; refresh 1m }}"), "URL");
}

#[test]
fn from_takes_only_places_that_can_hold_a_credential() {
    assert_settings_refused("api_keys keys.csv { from caller }", "request.header");
}

#[test]
fn a_problem_beside_a_secret_does_not_print_it() {
    for settings in [
        "jwt { secret hunter2 }",
        "jwt { secret hunter2; isuer x }",
        "jwt {\nsecret hunter2\nisuer x\n}",
    ] {
        let output = check(settings, "rate 1").output();
        assert_ne!(output.stderr, "");
        assert_lacks(&(output.stdout + &output.stderr), "hunter2");
    }
}

#[test]
fn strict_fails_on_a_warning() {
    let strict = |directives| check(CALLERS, directives).args(&["--strict"]);
    strict("rate 100/min").output().exited(0);
    assert_contains(&strict("rate 100; window 1m").output().exited(1).stderr, "rate 100/min");
    let report = strict("rate 100; window 1m").args(&["--json"]).output().exited(1).json();
    assert!(report["ok"] == false && report["warnings"][0].is_object());
}
