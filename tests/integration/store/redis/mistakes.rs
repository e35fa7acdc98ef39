//! A mistake in setting up Redis is named, with its fix, in the log and in `/health`.

use super::*;

const PASSWORD: &str = "hunter2-hunter2";

#[track_caller]
fn expect_fix(url: &str, options: &str, words: &str) {
    let proxy = launch(url, options, &per_user(3));
    expect_advice(&proxy, words);
    assert_eq!(proxy.status(&user("ann")), 200);
    assert_lacks(&(health(&proxy).to_string() + &proxy.stop().stderr), PASSWORD);
}

#[test]
fn a_password_that_is_wrong_missing_or_needless() {
    let (protected, open) = (Redis::with("requirepass another"), Redis::start());
    let password = format!("password {PASSWORD}");
    expect_fix(&protected.url(), &password, "password is wrong; set `username` and `password`");
    expect_fix(&protected.url(), "", "it asks for a password");
    expect_fix(&open.url(), &password, "it has no password");
    let sentinel = sentinel_of(&open, "requirepass another");
    expect_fix(&sentinel.url(), "sentinel main", "put the sentinel's password in its URL");
}

#[test]
fn a_reply_that_quotes_the_password_is_not_shown() {
    let redis = Redis::with("rename-command AUTH \"\"");
    expect_fix(&redis.url(), &format!("password {PASSWORD}"), "password is wrong");
}

#[test]
fn a_missing_acl_right() {
    let redis = Redis::start();
    let url = format!("redis://gate:{PASSWORD}@{}/1", redis.port);
    for rights in ["~* +@all -select", "~* +@all -script", "~* +@all -zadd", "~other:* +@all"] {
        redis.run(&format!("ACL SETUSER gate reset on >{PASSWORD} {rights}"));
        expect_fix(&url, "", "give the ACL user");
    }
}

#[test]
fn a_cluster_without_cluster() {
    for node in &Cluster::start().nodes {
        expect_fix(&node.url(), "", "add `cluster`");
        expect_fix(&format!("{}/1", node.url()), "", "add `cluster`");
    }
}

#[test]
fn the_wrong_kind_of_redis() {
    let master = Redis::start();
    let (replica, sentinel) = (master.replica(), sentinel_of(&master, ""));
    expect_fix(&master.url(), "cluster", "remove `cluster`");
    expect_fix(&master.url(), "sentinel main", "it is not a sentinel");
    expect_fix(&sentinel.url(), "", "add `sentinel MASTER`");
    expect_fix(&sentinel.url(), "cluster", "in place of `cluster`");
    expect_fix(&sentinel.url(), "sentinel other", "SENTINEL MASTERS");
    expect_fix(&replica.url(), "", "it is a replica, so name the master");
    expect_fix(&format!("{}/99", master.url()), "", "lower the database's number");
}

#[test]
fn a_server_that_is_not_redis() {
    let web = Tidegate::start(site(""));
    let url = format!("redis://{}", web.address());
    for options in [String::new(), format!("password {PASSWORD}")] {
        expect_fix(&url, &options, "check that Redis runs at this address");
    }
}

#[test]
fn health_shows_the_present_cause_and_not_the_first() {
    let mut redis = Redis::down("requirepass another");
    let proxy = launch(&redis.url(), "", &per_user(3));
    expect_advice(&proxy, "cannot connect");
    redis.restart();
    eventually("the cause changes", || health(&proxy).to_string().contains("asks for a password"));
}

#[test]
fn a_policy_that_evicts_gets_a_warning() {
    let redis = Redis::with("maxmemory 100mb\nmaxmemory-policy volatile-lru");
    let proxy = instance(&redis.url(), LONG_TIMEOUT, &per_user(3));
    let warning = proxy.log_line("maxmemory-policy volatile-lru");
    assert_contains(&warning, "WARN");
    assert_contains(&warning, "noeviction");
    assert_eq!(health(&proxy)["status"], "ok");
}
