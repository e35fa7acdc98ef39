//! The key that instances hash with.

use super::*;

const AGREED: &str = "GET tg:v1:{meta}:key";

fn with_options(redis: &Redis, options: &str) -> Tidegate {
    Tidegate::start(config(
        &redis.url(),
        &format!("prefix tg; {LONG_TIMEOUT}; {options}"),
        &per_user(3),
    ))
}

#[test]
fn instances_with_no_secret_agree_on_a_key_before_their_first_request() {
    let redis = Redis::start();
    let admitted = [(); 2].map(|()| with_options(&redis, "").admitted(2, &user("ann")));
    assert_eq!(admitted, [2, 1]);
}

#[test]
fn instances_that_started_without_redis_agree_once_it_is_there() {
    let mut redis = Redis::down("");
    let proxies = [(); 2].map(|()| with_options(&redis, ""));
    redis.restart();
    expect_sharing(&proxies);
    proxies.iter().for_each(|proxy| expect_health(proxy, "ok"));
}

#[test]
fn the_agreed_key_is_put_back_after_a_flush() {
    let redis = Redis::start();
    let first = with_options(&redis, "");
    expect_up(&first);
    let agreed: Vec<u8> = redis.ask(AGREED);
    assert!(!agreed.is_empty());
    redis.run("FLUSHALL");
    eventually("the key is back", || redis.ask::<Vec<u8>>(AGREED) == agreed);
    expect_sharing(&[first, with_options(&redis, "")]);
}

#[test]
fn a_secret_is_never_stored() {
    let redis = Redis::with("rdbcompression no");
    let proxy = with_options(&redis, SECRET);
    assert_eq!(proxy.status(&user("ann")), 200);
    assert_eq!(redis.ask::<Option<Vec<u8>>>(AGREED), None);
    for key in redis.ask::<Vec<String>>("KEYS *") {
        let value: Vec<u8> = redis.ask(&format!("DUMP {key}"));
        assert_lacks(&String::from_utf8_lossy(&value), "known-to-every");
    }
}

#[test]
fn instances_whose_secrets_differ_are_degraded_until_one_leaves() {
    let redis = Redis::start();
    let [first, second] =
        [SECRET, "secret not-what-the-others-have"].map(|secret| with_options(&redis, secret));
    for proxy in [&first, &second] {
        expect_health(proxy, "degraded");
        assert_contains(&health(proxy)["reasons"].to_string(), "secret");
    }
    second.stop();
    expect_health(&first, "ok");
}

#[test]
fn an_instance_with_no_secret_among_those_with_one_is_degraded() {
    let redis = Redis::start();
    for proxy in &[SECRET, ""].map(|secret| with_options(&redis, secret)) {
        expect_health(proxy, "degraded");
    }
}
