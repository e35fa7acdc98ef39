//! Which requests a rule covers: `only`, `skip` and `fallback`.

use super::*;

/// Which of the requests fall under a rule with these conditions.
fn covered<const N: usize>(store: &Store, conditions: &str, requests: [Request; N]) -> [bool; N] {
    let proxy = store.start(rule(&format!("rate 99/h\n{conditions}")));
    requests.map(|request| {
        let response = proxy.send(&request);
        assert_eq!(response.status(), 200);
        response.header("x-ratelimit-limit").is_some()
    })
}

fn with(name: &str, value: &str) -> Request {
    get("/").header(name, value)
}

fn a_line_holds_for_any_of_its_values(store: &Store) {
    let requests = ["POST", "PUT", "GET"].map(|method| Request::new(method, "/"));
    assert_eq!(covered(store, "only { request.method POST PUT }", requests), [true, true, false]);
}

fn a_method_in_lower_case_does_not_escape_only(store: &Store) {
    assert_eq!(covered(store, "only { request.method POST }", [Request::new("post", "/")]), [true]);
}

fn a_line_with_no_values_holds_if_the_variable_is_there(store: &Store) {
    let requests = [with("A", "x"), get("/")];
    assert_eq!(covered(store, "only { request.header.A }", requests), [true, false]);
}

fn a_star_is_a_wildcard(store: &Store) {
    let requests = ["a-bot/1", "bot/", "a-bot", "robots"].map(|agent| with("A", agent));
    let found = covered(store, "only { request.header.A \"*bot/*\" }", requests);
    assert_eq!(found, [true, true, false, false]);
}

fn addresses_take_cidr(store: &Store) {
    let requests = ["127.0.1.9", "127.0.2.1", "127.0.2.2"].map(|source| get("/").from(source));
    let found = covered(store, "skip { remote_address 127.0.1.0/24 127.0.2.1 }", requests);
    assert_eq!(found, [false, false, true]);
}

fn a_condition_sees_the_whole_address_whatever_the_prefix(store: &Store) {
    let requests = ["127.0.1.1", "127.0.1.2"].map(|source| get("/").from(source));
    let found = covered(store, "ipv4_prefix 24; skip { remote_address 127.0.1.1 }", requests);
    assert_eq!(found, [false, true]);
}

fn a_block_holds_only_if_all_its_lines_do(store: &Store) {
    let requests = [with("A", "1").header("Cookie", "b=2"), with("A", "1"), with("Cookie", "b=2")];
    let found = covered(store, "skip { request.header.A 1; request.cookie.b 2 }", requests);
    assert_eq!(found, [false, true, true]);
}

fn any_one_of_several_blocks_is_enough(store: &Store) {
    for (kind, expected) in [("only", [true, true, false]), ("skip", [false, false, true])] {
        let blocks = format!("{kind} {{ request.query.a }}\n{kind} {{ request.query.b }}");
        assert_eq!(covered(store, &blocks, ["/?a=1", "/?b=1", "/"].map(get)), expected);
    }
}

fn skip_beats_only(store: &Store) {
    let blocks = "only { request.query.a }\nskip { request.query.b }";
    assert_eq!(covered(store, blocks, ["/?a=1", "/?a=1&b=1"].map(get)), [true, false]);
}

fn only_by_path_holds_under_either_interpretation(store: &Store) {
    let requests = ["/a/b", "//A/%62/", "/a%2Fb", "/a;v/b", "/a/c"].map(get);
    assert_eq!(covered(store, "only { uri /a/b }", requests), [true, true, true, true, false]);
}

fn skip_by_path_must_hold_under_both_interpretations(store: &Store) {
    let requests = ["/a/b", "/a%2Fb", "/a;v/b", "/a\\b", "/a/b/../../c"].map(get);
    assert_eq!(covered(store, "skip { uri /a/* }", requests), [false, true, true, true, true]);
}

fn a_skipped_request_passes_a_spent_bucket(store: &Store) {
    let proxy = store.start(rule("rate 1/h; skip { request.method GET }"));
    assert_eq!(proxy.admitted(2, &get("/")), 2);
    assert_eq!(proxy.admitted(2, &post("/", "")), 1);
    assert_eq!(proxy.admitted(2, &get("/")), 2);
}

fn a_condition_on_a_header_with_two_values_gets_400(store: &Store) {
    for kind in ["only", "skip"] {
        let proxy = store.start(rule(&format!("rate 9/h; {kind} {{ request.header.A 1 }}")));
        assert_eq!(proxy.status(&with("A", "1").header("A", "2")), 400, "{kind}");
    }
}

/// A default of 1, and `/a/b` with 3 under these options.
fn with_default(store: &Store, options: &str) -> Proxy {
    store.start(site(&format!(
        "rate_limit {{ rate 1/h; fallback }}
         location /a/b {{ rate_limit {{ rate 3/h; {options} }} }}
         location /bare {{ respond 200 }}"
    )))
}

fn a_fallback_gives_way_to_a_locations_rule(store: &Store) {
    let proxy = with_default(store, "");
    assert_eq!(proxy.admitted(4, &get("/a/b")), 3);
    assert_eq!(proxy.admitted(4, &get("/")), 1);
}

fn a_fallback_covers_a_location_with_no_rule(store: &Store) {
    assert_eq!(with_default(store, "").admitted(4, &get("/bare")), 1);
}

fn a_fallback_stays_when_the_locations_rule_does_not_apply(store: &Store) {
    for options in
        ["dry_run", "only { request.method POST }", "skip { uri /a/b }", "key request.header.A"]
    {
        assert_eq!(with_default(store, options).admitted(4, &get("/a/b")), 1, "{options}");
    }
}

fn a_fallback_stays_when_only_one_interpretation_has_a_rule(store: &Store) {
    for target in ["/a%2Fb", "/a;v/b"] {
        assert_eq!(with_default(store, "").admitted(4, &get(target)), 1, "{target}");
    }
}

fn a_fallback_stays_when_the_locations_only_holds_under_one_interpretation(store: &Store) {
    let proxy = with_default(store, "only { uri /a/b/c/d }");
    assert_eq!(proxy.admitted(4, &get("/a/b/c%2Fd")), 1);
}

fn a_fallback_does_not_give_way_to_another_rule_of_the_host(store: &Store) {
    let proxy = store.start(site("rate_limit { rate 1/h; fallback }\nrate_limit { rate 3/h }"));
    assert_eq!(proxy.admitted(4, &get("/")), 1);
}

on_every_store![
    a_line_holds_for_any_of_its_values,
    a_method_in_lower_case_does_not_escape_only,
    a_line_with_no_values_holds_if_the_variable_is_there,
    a_star_is_a_wildcard,
    addresses_take_cidr,
    a_condition_sees_the_whole_address_whatever_the_prefix,
    a_block_holds_only_if_all_its_lines_do,
    any_one_of_several_blocks_is_enough,
    skip_beats_only,
    only_by_path_holds_under_either_interpretation,
    skip_by_path_must_hold_under_both_interpretations,
    a_skipped_request_passes_a_spent_bucket,
    a_condition_on_a_header_with_two_values_gets_400,
    a_fallback_gives_way_to_a_locations_rule,
    a_fallback_covers_a_location_with_no_rule,
    a_fallback_stays_when_the_locations_rule_does_not_apply,
    a_fallback_stays_when_only_one_interpretation_has_a_rule,
    a_fallback_stays_when_the_locations_only_holds_under_one_interpretation,
    a_fallback_does_not_give_way_to_another_rule_of_the_host,
];
