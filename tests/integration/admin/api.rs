//! `GET /api/rules` and `POST /api/reload`

use super::*;

fn reload(proxy: &Tidegate, config: &str) -> Message {
    proxy.write("tidegate.conf", config);
    post("/api/reload", "").send_to(proxy.admin())
}

#[test]
fn a_rule_is_listed_with_its_place_and_limits() {
    let listed = &overview(&users(""))["rules"][0];
    assert_eq!(listed["name"], "users");
    assert_contains(listed["place"].as_str().unwrap(), "tidegate.conf:3");
    assert_eq!(column(&listed["limits"], "limit"), json!([2]));
    assert_eq!(column(&listed["limits"], "window_seconds"), json!([3600]));
}

#[test]
fn the_counts_follow_the_traffic() {
    let proxy = users("");
    proxy.admitted(5, &user("ann"));
    proxy.admitted(1, &user("bob"));
    let all = overview(&proxy);
    assert_eq!(all["requests"], json!({ "admitted": 3, "refused": 3 }));
    let listed = &all["rules"][0];
    assert_eq!([&listed["counters"]["allowed"], &listed["counters"]["rejected"]], [3, 3]);
    assert_eq!(listed["buckets"], 2);
}

#[test]
fn the_most_refused_keys_come_worst_first() {
    let proxy = users("reveal_keys");
    for (name, times) in [("ann", 3), ("bob", 6), ("cyd", 2)] {
        proxy.admitted(times, &user(name));
    }
    let top = &overview(&proxy)["rules"][0]["most_refused"];
    assert_eq!(column(top, "key"), json!(["bob", "ann"]));
    assert_eq!(column(top, "count"), json!([4, 1]));
}

#[test]
fn the_most_refused_keys_are_few_and_keep_the_worst() {
    let proxy = users("reveal_keys");
    proxy.admitted(30, &user("worst"));
    for index in 0..40 {
        proxy.admitted(3, &user(&format!("user-{index}")));
    }
    let top = &overview(&proxy)["rules"][0]["most_refused"];
    assert_eq!((top.as_array().unwrap().len(), top[0]["key"].as_str()), (10, Some("worst")));
}

#[test]
fn keys_are_hashes_unless_revealed() {
    let proxy = users("");
    proxy.admitted(3, &user("private-key"));
    assert_lacks(&overview(&proxy).to_string(), "private-key");
    let hash = &overview(&proxy)["rules"][0]["most_refused"][0]["hash"];
    assert_eq!(*hash, act(&proxy, "lookup", key("private-key"))["hash"]);
}

#[test]
fn taking_reveal_keys_away_hides_keys_already_seen() {
    let proxy = users("reveal_keys");
    proxy.admitted(3, &user("private-key"));
    proxy.reload(rule(USERS));
    assert_lacks(&overview(&proxy).to_string(), "private-key");
}

#[test]
fn an_upstream_that_fails_is_listed_as_down() {
    let closed = Port::reserve();
    let proxy = Tidegate::in_front_of(&format!("http://{closed}"), "");
    assert_eq!(proxy.get("/").status(), 502);
    assert_eq!(column(&overview(&proxy)["upstreams"], "up"), json!([false]));
}

#[test]
fn a_reload_is_in_force_when_its_response_arrives() {
    let proxy = users("");
    let response = reload(&proxy, "* { respond 204 }");
    assert_eq!((response.status(), response.json()["ok"].as_bool()), (200, Some(true)));
    assert_eq!(proxy.get("/").status(), 204);
}

#[test]
fn a_failed_reload_returns_its_errors_and_keeps_the_old_rules() {
    let proxy = users("");
    let response = reload(&proxy, BROKEN);
    assert_eq!(response.status(), 422);
    assert_contains(&response.json()["errors"].to_string(), "tidegate.conf:1");
    assert_eq!(proxy.admitted(3, &user("ann")), 2);
}

#[test]
fn the_last_reload_is_remembered_even_from_a_signal() {
    let proxy = users("");
    assert_eq!(overview(&proxy)["last_reload"], Value::Null);
    proxy.try_reload(BROKEN);
    eventually("it failed", || overview(&proxy)["last_reload"]["ok"] == false);
    proxy.reload(rule(USERS));
    eventually("it succeeded", || overview(&proxy)["last_reload"]["errors"] == json!([]));
}

#[test]
fn the_wrong_method_is_405() {
    let proxy = users("");
    for request in [get("/api/reload"), get("/api/rules/users/reset"), post("/api/rules", "")] {
        assert_error(&request.send_to(proxy.admin()), 405);
    }
}
