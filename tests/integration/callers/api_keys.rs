//! Callers that are known by an API key.

use super::*;

const KEYS: &str = "key,name,tier\nk-one,acme,pro\nk-two,acme,pro\nk-three,bob,Free\nk-four,eve,\n";
const SETTINGS: &str = "api_keys keys.csv";

fn mirror(settings: &str) -> Mirror {
    Mirror::start(Setup::run(identifying(settings)).file("keys.csv", KEYS))
}

fn limited(directives: &str) -> Tidegate {
    let config = rule_under(SETTINGS, &format!("key caller; {directives}"));
    Setup::run(config).file("keys.csv", KEYS).start()
}

#[test]
fn a_key_comes_in_x_api_key_or_as_a_bearer() {
    let mirror = mirror(SETTINGS);
    assert_eq!(mirror.who(&with_key("k-one")), "acme/pro");
    assert_eq!(mirror.who(&bearer("k-one")), "acme/pro");
    assert_eq!(mirror.who(&get("/").header("Authorization", "bearer  k-one")), "acme/pro");
}

#[test]
fn x_api_key_beats_the_bearer() {
    assert_eq!(mirror(SETTINGS).who(&bearer("k-three").header("X-Api-Key", "k-one")), "acme/pro");
}

#[test]
fn from_replaces_the_usual_places() {
    let mirror = mirror("api_keys keys.csv { from request.query.key request.cookie.key }");
    assert_eq!(mirror.who(&get("/?key=k-one")), "acme/pro");
    assert_eq!(mirror.who(&get("/").header("Cookie", "a=b; key=k-one")), "acme/pro");
    assert_eq!(mirror.who(&with_key("k-one")), ANONYMOUS);
}

#[test]
fn what_only_resembles_a_key_is_anonymous() {
    let mirror = mirror(SETTINGS);
    for key in ["", "K-ONE", "k-on", "k-one1", "acme", "key"] {
        assert_eq!(mirror.who(&with_key(key)), ANONYMOUS, "{key}");
    }
}

#[test]
fn two_different_keys_in_one_request_get_400() {
    assert_eq!(limited("rate 1/h").status(&with_key("k-one").header("X-Api-Key", "k-three")), 400);
}

#[test]
fn the_upstream_never_sees_the_clients_own_x_caller() {
    let mirror = mirror(SETTINGS);
    assert_eq!(mirror.who(&with_key("k-three").header("X-Caller", "acme")), "bob/free");
    assert_eq!(mirror.who(&get("/").header("X-Caller", "acme").header("X-Tier", "pro")), ANONYMOUS);
}

#[test]
fn keys_of_one_name_share_a_bucket() {
    let proxy = limited("rate 3/h");
    let admitted = ["k-one", "k-two", "k-three"].map(|key| proxy.admitted(2, &with_key(key)));
    assert_eq!(admitted, [2, 1, 2]);
}

#[test]
fn made_up_keys_share_the_bucket_of_their_address() {
    let proxy = limited("rate 2/h");
    assert_eq!(["a", "b", "c"].map(|key| proxy.status(&with_key(key))), [200, 200, 429]);
    assert_eq!(proxy.status(&get("/")), 429);
    assert_eq!(proxy.status(&with_key("a").from("127.0.0.2")), 200);
}

#[test]
fn a_name_that_looks_like_an_address_takes_nothing_from_it() {
    let setup = Setup::run(rule_under(SETTINGS, "key caller; rate 1/h"));
    let proxy = setup.file("keys.csv", "key,name,tier\nk,127.0.0.1,pro\n").start();
    assert_eq!([with_key("k"), get("/")].map(|request| proxy.admitted(2, &request)), [1, 1]);
}

#[test]
fn tier_names_ignore_letter_case() {
    assert_eq!(limited("rate 1/h; tier FREE { rate 3/h }").admitted(5, &with_key("k-three")), 3);
}

#[test]
fn an_empty_or_unlisted_tier_gets_the_rules_own_numbers() {
    let proxy = limited("rate 3/h; tier anonymous { rate 1/h }");
    let requests = [with_key("k-four"), with_key("k-one"), get("/")];
    assert_eq!(requests.map(|request| proxy.admitted(5, &request)), [3, 3, 1]);
}

#[test]
fn a_reload_adds_and_withdraws_keys() {
    let mirror = mirror(SETTINGS);
    mirror.proxy.write("keys.csv", "key,name,tier\nk-new,dan,pro\n");
    mirror.proxy.reload(identifying(SETTINGS));
    assert_eq!(mirror.who(&with_key("k-new")), "dan/pro");
    assert_eq!(mirror.who(&with_key("k-one")), ANONYMOUS);
}

#[test]
fn a_bad_row_at_reload_leaves_the_old_keys() {
    let mirror = mirror(SETTINGS);
    mirror.proxy.write("keys.csv", "key,name,tier\nk-new,dan,pro\nk-nameless,,pro\n");
    assert!(!mirror.proxy.try_reload(identifying(SETTINGS)));
    assert_eq!(mirror.who(&with_key("k-one")), "acme/pro");
    assert_eq!(mirror.who(&with_key("k-new")), ANONYMOUS);
    let logs = mirror.proxy.stop().stderr;
    assert_contains(&logs, "keys.csv:3");
    assert_lacks(&logs, "k-nameless");
}

#[test]
fn a_change_of_tier_at_reload_keeps_what_was_used() {
    let directives = "name q; algorithm quota; period month; limit 2; tier pro { limit 5 }";
    let config = rule_under(SETTINGS, &format!("key caller; {directives}"));
    let proxy = at("2030-01-10 12:00:00", Setup::run(&config)).file("keys.csv", KEYS).start();
    assert_eq!(proxy.admitted(4, &with_key("k-three")), 2);
    proxy.write("keys.csv", KEYS.replace("Free", "pro"));
    proxy.reload(&config);
    assert_eq!(proxy.admitted(6, &with_key("k-three")), 3);
}
