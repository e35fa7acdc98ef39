//! Numbers that depend on who asks: `tier`, `multiplier`, `unlimited` and `override`.

use super::*;

const KEYS: &str = "key,name,tier
key-ann,ann,free
key-ann-2,ann,free
key-bob,bob,pro
key-cyd,cyd,pro
";

fn with_keys(store: &Store, rules: &str) -> Holder {
    Holder::launch(store, "api_keys keys.csv", rules, |setup| setup.file("keys.csv", KEYS))
}

fn by_caller(store: &Store, directives: &str) -> Holder {
    with_keys(store, &format!("rate_limit {{ key caller; {directives} }}"))
}

fn from(name: &str) -> Request {
    get("/").header("X-Api-Key", format!("key-{name}"))
}

/// How many of 8 requests pass from ann, bob and cyd, under every algorithm with a limit of 2.
#[track_caller]
fn assert_admits(store: &Store, options: impl Fn(Algorithm) -> String, expected: [usize; 3]) {
    for algorithm in Algorithm::ALL {
        let options = format!("key caller\n{}", options(algorithm));
        let mut holder = with_keys(store, &algorithm.rule(2, &options));
        let admitted = ["ann", "bob", "cyd"].map(|name| holder.admitted(8, &from(name)));
        assert_eq!(admitted, expected, "{algorithm:?}");
    }
}

fn a_tier_beats_the_rules_own_numbers(store: &Store) {
    assert_admits(store, |algorithm| format!("tier pro {{ {} }}", algorithm.number(5)), [2, 5, 5]);
}

fn a_multiplier_scales_the_limit(store: &Store) {
    let tiers = "tier free { multiplier 0.5 }\ntier pro { multiplier 3 }";
    assert_admits(store, |_| tiers.into(), [1, 6, 6]);
}

fn an_unlimited_tier_is_never_refused(store: &Store) {
    assert_admits(store, |_| "tier pro { unlimited }".into(), [2, 8, 8]);
}

fn an_override_beats_the_tier(store: &Store) {
    let options =
        |a: Algorithm| format!("tier pro {{ unlimited }}\noverride bob {{ {} }}", a.number(3));
    assert_admits(store, options, [2, 3, 8]);
}

fn an_override_inherits_from_the_rule_and_not_from_the_tier(store: &Store) {
    let options = "tier pro { multiplier 3 }\noverride bob { multiplier 2 }";
    assert_admits(store, |_| options.into(), [2, 4, 6]);
}

fn a_multiplier_scales_a_written_capacity_and_not_a_burst(store: &Store) {
    for (numbers, expected) in [("burst 1", 5), ("capacity 3", 6)] {
        let directives = format!("rate 2/h; {numbers}; tier pro {{ multiplier 2 }}");
        assert_eq!(by_caller(store, &directives).admitted(8, &from("bob")), expected, "{numbers}");
    }
}

fn a_tier_inherits_what_it_leaves_out(store: &Store) {
    let tiers = "rate 1/h; burst 2; tier free { burst 4 }; tier pro { rate 4/h }";
    let mut holder = by_caller(store, tiers);
    assert_eq!(["ann", "bob"].map(|name| holder.admitted(8, &from(name))), [5, 6]);
}

fn the_response_tells_the_tiers_numbers(store: &Store) {
    let mut holder = by_caller(store, "rate 1/day; tier pro { rate 2/h }");
    holder.admitted(2, &from("bob"));
    let refusal = holder.proxy.send(&from("bob"));
    assert_waits_about(&refusal, 1800);
    assert_eq!(refusal.number("x-ratelimit-limit"), 2);
    assert_eq!(refusal.json()["window_seconds"], 3600);
}

fn an_unlimited_tier_still_meets_the_other_rules(store: &Store) {
    let rules = "rate_limit { rate 1/h; tier pro { unlimited } }\nrate_limit { rate 3/h }";
    assert_eq!(with_keys(store, rules).admitted(5, &from("bob")), 3);
}

fn a_fallback_gives_way_to_a_rule_that_leaves_the_caller_unlimited(store: &Store) {
    let rules = "rate_limit { rate 1/h; fallback }
        location / { rate_limit { rate 2/h; tier pro { unlimited } } }";
    assert_eq!(with_keys(store, rules).admitted(5, &from("bob")), 5);
}

fn keys_of_one_name_share_a_bucket(store: &Store) {
    let mut holder = by_caller(store, "rate 3/h");
    assert_eq!(["ann", "ann-2"].map(|name| holder.admitted(2, &from(name))), [2, 1]);
}

fn made_up_keys_share_the_anonymous_bucket_of_their_address(store: &Store) {
    let mut holder = by_caller(store, "rate 9/h; tier anonymous { rate 2/h }");
    assert_eq!(["x", "y", "z"].map(|name| holder.admitted(1, &from(name))), [1, 1, 0]);
}

fn the_tier_is_a_key(store: &Store) {
    let mut holder = with_keys(store, "rate_limit { rate 1/h; key tier }");
    assert_eq!(["bob", "cyd", "ann"].map(|name| holder.admitted(1, &from(name))), [1, 0, 1]);
}

fn the_tier_and_the_caller_are_conditions(store: &Store) {
    let mut holder = by_caller(store, "rate 1/h; only { tier pro }; skip { caller cyd }");
    assert_eq!(["ann", "bob", "cyd"].map(|name| holder.admitted(3, &from(name))), [3, 1, 3]);
}

fn an_override_names_a_value_of_the_key(store: &Store) {
    let proxy = store.start(rule("rate 1/h; key request.query.id; override a { rate 3/h }"));
    assert_eq!(["/?id=a", "/?id=A", "/?id=ab"].map(|t| proxy.admitted(4, &get(t))), [3, 1, 1]);
}

fn ignore_case_folds_an_overrides_name_too(store: &Store) {
    let proxy =
        store.start(rule("rate 1/h; key request.query.id; ignore_case; override Ann { rate 3/h }"));
    assert_eq!(proxy.admitted(4, &get("/?id=aNN")), 3);
}

fn an_override_of_a_network_gives_each_address_its_numbers(store: &Store) {
    let proxy = store.start(rule("rate 1/h; override 127.0.1.0/24 { rate 3/h }"));
    let sources = ["127.0.1.1", "127.0.1.2", "127.0.2.1"];
    assert_eq!(sources.map(|source| proxy.admitted(4, &get("/").from(source))), [3, 3, 1]);
}

fn an_address_in_a_header_earns_no_override_of_its_network(store: &Store) {
    let key = "key request.header.A or remote_address";
    let proxy =
        store.start(rule(&format!("rate 1/h; {key}; override 127.0.1.0/24 {{ unlimited }}")));
    assert_eq!(proxy.admitted(3, &get("/").header("A", "127.0.1.1")), 1);
}

fn an_override_names_the_first_part_of_a_joined_key(store: &Store) {
    let proxy = store.start(rule("rate 1/h; key request.query.id uri; override a { rate 3/h }"));
    assert_eq!(["/x?id=a", "/y?id=a", "/a?id=b"].map(|t| proxy.admitted(4, &get(t))), [3, 3, 1]);
}

fn a_change_of_tier_keeps_what_was_used(store: &Store) {
    for algorithm in Algorithm::ALL {
        let rules = algorithm.rule(2, "key caller; on_reload keep; tier pro { multiplier 3 }");
        let mut holder = with_keys(store, &rules);
        assert_eq!(["ann", "bob"].map(|name| holder.admitted(3, &from(name))), [2, 3]);
        holder.proxy.write("keys.csv", "key,name,tier\nkey-ann,ann,pro\nkey-bob,bob,free\n");
        holder.reload(&rules);
        holder.expect_room(4, &from("ann"));
        holder.expect_room(0, &from("bob"));
    }
}

fn taking_turns_between_tiers_earns_nothing(store: &Store) {
    for algorithm in Algorithm::ALL {
        let mut holder = with_keys(store, &algorithm.rule(2, "tier pro { multiplier 2 }"));
        let turns = ["bob", "ann"].repeat(6);
        let admitted: usize = turns.iter().map(|name| holder.admitted(1, &from(name))).sum();
        assert!(admitted <= 4, "{algorithm:?} admitted {admitted}");
    }
}

fn a_change_to_a_tier_with_another_window_keeps_what_was_used(store: &Store) {
    for algorithm in [Algorithm::SlidingWindow, Algorithm::FixedWindow] {
        let options = "key caller; on_reload keep; tier pro { limit 5; window 2h }";
        let rules = algorithm.rule(2, options);
        let mut holder = with_keys(store, &rules);
        assert_eq!(holder.admitted(4, &from("bob")), 4);
        holder.proxy.write("keys.csv", "key,name,tier\nkey-bob,bob,free\n");
        holder.reload(&rules);
        holder.expect_room(0, &from("bob"));
    }
}

on_every_store![
    a_tier_beats_the_rules_own_numbers,
    a_multiplier_scales_the_limit,
    an_unlimited_tier_is_never_refused,
    an_override_beats_the_tier,
    an_override_inherits_from_the_rule_and_not_from_the_tier,
    a_multiplier_scales_a_written_capacity_and_not_a_burst,
    a_tier_inherits_what_it_leaves_out,
    the_response_tells_the_tiers_numbers,
    an_unlimited_tier_still_meets_the_other_rules,
    a_fallback_gives_way_to_a_rule_that_leaves_the_caller_unlimited,
    keys_of_one_name_share_a_bucket,
    made_up_keys_share_the_anonymous_bucket_of_their_address,
    the_tier_is_a_key,
    the_tier_and_the_caller_are_conditions,
    an_override_names_a_value_of_the_key,
    ignore_case_folds_an_overrides_name_too,
    an_override_of_a_network_gives_each_address_its_numbers,
    an_address_in_a_header_earns_no_override_of_its_network,
    an_override_names_the_first_part_of_a_joined_key,
    a_change_of_tier_keeps_what_was_used,
    taking_turns_between_tiers_earns_nothing,
    a_change_to_a_tier_with_another_window_keeps_what_was_used,
];
