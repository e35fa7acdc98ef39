//! Who is counted.

use super::*;

fn by_api_key(store: &Store) -> Proxy {
    store.start(rule("rate 1/h; key request.header.X-Api-Key"))
}

fn with_key(value: impl AsRef<[u8]>) -> Request {
    get("/").header("X-Api-Key", value)
}

fn each_address_has_its_own_bucket_by_default(store: &Store) {
    let proxy = store.start(rule("rate 2/h"));
    assert_eq!(proxy.admitted(3, &get("/").from("127.0.1.1")), 2);
    assert_eq!(proxy.admitted(3, &get("/").from("127.0.1.2")), 2);
}

fn a_new_x_forwarded_for_earns_no_new_bucket(store: &Store) {
    let proxy = store.start(rule("rate 1/h; key remote_address"));
    assert_eq!(proxy.status(&get("/").header("X-Forwarded-For", "192.0.2.1")), 200);
    assert_eq!(proxy.status(&get("/").header("X-Forwarded-For", "192.0.2.2")), 429);
}

fn ipv4_prefix_groups_addresses(store: &Store) {
    let proxy = store.start(rule("rate 1/h; ipv4_prefix 24"));
    assert_eq!(proxy.status(&get("/").from("127.0.1.1")), 200);
    assert_eq!(proxy.status(&get("/").from("127.0.1.200")), 429);
    assert_eq!(proxy.status(&get("/").from("127.0.2.1")), 200);
}

fn ipv6_prefix_does_not_group_ipv4_addresses(store: &Store) {
    let proxy = store.start(rule("rate 1/h; ipv6_prefix 8"));
    assert_eq!(proxy.status(&get("/").from("127.0.1.1")), 200);
    assert_eq!(proxy.status(&get("/").from("127.0.1.2")), 200);
}

fn key_uri_counts_each_path_over_all_clients(store: &Store) {
    let proxy = store.start(rule("rate 1/h; key uri"));
    assert_eq!(proxy.status(&get("/a").from("127.0.1.1")), 200);
    assert_eq!(proxy.status(&get("/a").from("127.0.1.2")), 429);
    assert_eq!(proxy.status(&get("/b").from("127.0.1.1")), 200);
}

fn key_uri_is_the_normal_path(store: &Store) {
    let proxy = store.start(rule("rate 1/h; key uri"));
    assert_eq!(proxy.get("/a/b").status(), 200);
    for target in ["/a/b?x=1", "//a//b", "/A/b", "/%61/b", "/x/../a/b", "/a%2Fb", "/a;v/b", "/a/b/"]
    {
        assert_eq!(proxy.get(target).status(), 429, "{target}");
    }
    assert_eq!(proxy.get("/ab").status(), 200);
}

fn each_header_value_has_its_own_bucket(store: &Store) {
    let proxy = by_api_key(store);
    for key in ["alpha", "beta", "ALPHA"] {
        assert_eq!(proxy.admitted(2, &with_key(key)), 1, "{key}");
    }
}

fn a_request_without_the_header_skips_the_rule(store: &Store) {
    assert_eq!(by_api_key(store).admitted(3, &get("/")), 3);
}

fn a_request_with_an_empty_header_skips_the_rule(store: &Store) {
    assert_eq!(by_api_key(store).admitted(3, &with_key("")), 3);
}

fn skipping_one_rule_leaves_the_others(store: &Store) {
    let proxy = store.start(site(
        "rate_limit { rate 1/h; key request.header.X-Api-Key }\nrate_limit { rate 2/h }",
    ));
    assert_eq!(proxy.admitted(4, &get("/")), 2);
}

fn a_key_with_bytes_above_ascii_is_limited_like_any_other(store: &Store) {
    let proxy = by_api_key(store);
    for key in [b"key\xff".as_slice(), b"key\xfe", "keyé".as_bytes()] {
        assert_eq!(proxy.admitted(2, &with_key(key)), 1, "{key:?}");
    }
}

fn long_keys_that_differ_only_at_the_end_are_different(store: &Store) {
    let proxy = by_api_key(store);
    for end in ["a", "b"] {
        assert_eq!(proxy.admitted(2, &with_key("x".repeat(8000) + end)), 1);
    }
}

fn letter_case_and_underscores_in_a_header_name_do_not_count(store: &Store) {
    for written in ["X-Api-Key", "x_api_key"] {
        let proxy = store.start(rule(&format!("rate 1/h; key request.header.{written}")));
        assert_eq!(proxy.status(&with_key("a")), 200);
        for sent in ["X-API-KEY", "X_Api_Key", "x-api_key"] {
            assert_eq!(proxy.status(&get("/").header(sent, "a")), 429, "{written} and {sent}");
        }
    }
}

fn a_key_header_with_two_different_values_gets_400(store: &Store) {
    let proxy = by_api_key(store);
    assert_eq!(proxy.status(&with_key("a").header("X-Api-Key", "b")), 400);
    assert_eq!(proxy.status(&with_key("a").header("X_Api_Key", "b")), 400);
    assert_eq!(proxy.status(&with_key("").header("X-Api-Key", "b")), 400);
}

fn a_request_with_an_ambiguous_key_costs_nothing(store: &Store) {
    let proxy = store.start(site(
        "rate_limit { rate 1/h }\nrate_limit { rate 1/h; key request.header.X-Api-Key }",
    ));
    assert_eq!(proxy.status(&with_key("a").header("X-Api-Key", "b")), 400);
    assert_eq!(proxy.status(&with_key("a")), 200);
}

fn a_key_header_repeated_with_one_value_is_that_key(store: &Store) {
    let proxy = by_api_key(store);
    assert_eq!(proxy.status(&with_key("a").header("X-Api-Key", "a")), 200);
    assert_eq!(proxy.status(&with_key("a")), 429);
}

fn a_header_that_no_applying_rule_reads_may_repeat(store: &Store) {
    let proxy =
        store.start(site("location /a { rate_limit { rate 1/h; key request.header.X-Api-Key } }"));
    assert_eq!(proxy.status(&with_key("a").header("X-Api-Key", "b")), 200);
}

fn rules_do_not_see_a_header_that_connection_strips(store: &Store) {
    let proxy = by_api_key(store);
    assert_eq!(proxy.admitted(2, &with_key("a").header("Connection", "X-Api-Key")), 2);
}

fn an_address_in_a_header_takes_nothing_from_that_address(store: &Store) {
    let proxy = store.start(site(
        "rate_limit { rate 2/h }\nrate_limit { rate 2/h; key request.header.X-Api-Key }",
    ));
    assert_eq!(proxy.admitted(3, &with_key("127.0.1.2").from("127.0.1.1")), 2);
    assert_eq!(proxy.admitted(3, &get("/").from("127.0.1.2")), 2);
}

on_every_store![
    each_address_has_its_own_bucket_by_default,
    a_new_x_forwarded_for_earns_no_new_bucket,
    ipv4_prefix_groups_addresses,
    ipv6_prefix_does_not_group_ipv4_addresses,
    key_uri_counts_each_path_over_all_clients,
    key_uri_is_the_normal_path,
    each_header_value_has_its_own_bucket,
    a_request_without_the_header_skips_the_rule,
    a_request_with_an_empty_header_skips_the_rule,
    skipping_one_rule_leaves_the_others,
    a_key_with_bytes_above_ascii_is_limited_like_any_other,
    long_keys_that_differ_only_at_the_end_are_different,
    letter_case_and_underscores_in_a_header_name_do_not_count,
    a_key_header_with_two_different_values_gets_400,
    a_request_with_an_ambiguous_key_costs_nothing,
    a_key_header_repeated_with_one_value_is_that_key,
    a_header_that_no_applying_rule_reads_may_repeat,
    rules_do_not_see_a_header_that_connection_strips,
    an_address_in_a_header_takes_nothing_from_that_address,
];
