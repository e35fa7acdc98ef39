//! With Redis, what is done on one instance holds for all.

use super::keys::ALGORITHMS;
use super::*;

fn instance(redis: &Redis, directives: &str) -> Tidegate {
    let settings =
        format!("redis {} {{ secret known-to-every-instance; timeout 5s }}", redis.url());
    let proxy = Tidegate::start(format!("{{ {settings} }}\n{}", rule(directives)));
    proxy.expect_metric("tidegate_store_up", &[("store", "redis")], 1);
    proxy
}

fn pair(directives: &str) -> (Redis, [Tidegate; 2]) {
    let redis = Redis::start();
    let proxies = [(); 2].map(|()| instance(&redis, directives));
    (redis, proxies)
}

/// An instance may remember a refusal for a moment.
#[track_caller]
fn expect_admission(proxy: &Tidegate) {
    eventually("ann is let in", || proxy.status(&user("ann")) == 200);
}

#[test]
fn a_lookup_sees_what_was_used_elsewhere_and_costs_nothing() {
    let (_redis, [first, second]) = pair(USERS);
    first.admitted(1, &user("ann"));
    assert_eq!(act(&second, "lookup", key("ann"))["remaining"], 1);
    assert_eq!(first.admitted(2, &user("ann")), 1);
}

#[test]
fn a_lookup_of_an_exhausted_key_earns_it_no_ban() {
    let (_redis, [first, second]) = pair(&format!("{USERS}; ban 1d"));
    first.admitted(2, &user("ann"));
    act(&first, "lookup", key("ann"));
    assert_eq!(act(&second, "lookup", key("ann"))["banned_seconds"], 0);
}

#[test]
fn a_ban_holds_everywhere() {
    let (_redis, [first, second]) = pair(USERS);
    act(&first, "ban", key("ann"));
    assert_eq!(["ann", "bob"].map(|name| second.status(&user(name))), [429, 200]);
}

#[test]
fn an_unban_holds_where_the_ban_was_made() {
    let (_redis, [first, second]) = pair(USERS);
    act(&first, "ban", key("ann"));
    assert_eq!(first.status(&user("ann")), 429);
    act(&second, "unban", key("ann"));
    expect_admission(&first);
}

#[test]
fn a_reset_holds_everywhere() {
    for algorithm in ALGORITHMS {
        let (_redis, [first, second]) =
            pair(&format!("name users; key request.header.X-User; {algorithm}"));
        first.admitted(3, &user("ann"));
        act(&second, "reset", key("ann"));
        expect_admission(&first);
        assert_eq!(second.admitted(2, &user("ann")), 1, "{algorithm}");
    }
}

#[test]
fn a_reset_lifts_a_ban_earned_elsewhere() {
    let (_redis, [first, second]) = pair(&format!("{USERS}; ban 1d"));
    first.admitted(4, &user("ann"));
    act(&second, "reset", key("ann"));
    expect_admission(&first);
}

#[test]
fn a_call_that_redis_cannot_serve_is_503() {
    let mut redis = Redis::start();
    let proxy = instance(&redis, USERS);
    redis.kill();
    assert_error(&call(&proxy, "users", "reset", &key("ann")), 503);
}

#[test]
fn a_store_that_fails_is_listed_as_down() {
    let mut redis = Redis::start();
    let proxy = instance(&redis, USERS);
    redis.kill();
    proxy.send(&user("ann"));
    eventually("it is down", || column(&overview(&proxy)["stores"], "up") == json!([false]));
    assert_eq!(overview(&proxy)["status"], "degraded");
}

#[test]
fn a_ban_can_be_lifted_on_one_instance_while_redis_is_away() {
    let mut redis = Redis::start();
    let proxy = instance(&redis, &format!("{USERS}; ban 1d"));
    proxy.admitted(4, &user("ann"));
    redis.kill();
    assert_eq!(proxy.status(&user("ann")), 429);
    assert_contains(call(&proxy, "users", "unban", &key("ann")).text(), "only on this instance");
    assert_eq!(proxy.status(&user("ann")), 200);
}
