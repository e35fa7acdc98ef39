//! What is stored.

use super::*;

#[test]
fn every_bucket_key_expires_carries_its_version_and_holds_no_raw_key() {
    let (redis, upstream) = (Redis::with("rdbcompression no"), Upstream::responding(UNFINISHED));
    let key = "key remote_address request.header.X-User";
    let rules = Algorithm::ALL.map(|each| each.rule(1, &format!("name {}; {key}", each.name())));
    let banning = "rate_limit { name banning; rate 1/h; ban 1h }
        rate_limit { name reserving; rate 5/h; ban 1h; count_status 200 }";
    let hosts = forwarding(&upstream.url(), &(rules.concat() + banning));
    let proxy = instance(&redis.url(), &format!("prefix mine; {LONG_TIMEOUT}"), &hosts);
    let mut client = proxy.connect();
    client.write(user("ann@example.com").bytes());
    assert_eq!(client.read_head().status(), 200);
    assert_eq!(proxy.status(&user("ann@example.com")), 429);

    let keys = redis.bucket_keys();
    assert!(keys.len() >= 7, "{keys:?}");
    for key in keys {
        assert!(key.starts_with("mine:v1:{"), "{key}");
        assert_ne!(redis.ask::<i64>(&format!("PTTL {key}")), -1, "{key} never expires");
        let value: Vec<u8> = redis.ask(&format!("DUMP {key}"));
        let stored = key + &String::from_utf8_lossy(&value);
        assert_lacks(&stored, "ann@");
        assert_lacks(&stored, "127.0.0.1");
    }
}

#[test]
fn a_key_lives_as_long_as_its_bucket_matters() {
    let redis = Redis::start();
    let proxy = instance(&redis.url(), LONG_TIMEOUT, &rule("name slow; rate 1/day"));
    assert_eq!(proxy.get("/").status(), 200);
    assert!(redis.ask::<i64>(&format!("TTL {}", redis.bucket_keys()[0])) > 86_000);
}

#[test]
fn a_refused_request_makes_no_key() {
    let redis = Redis::start();
    let rules = Algorithm::TokenBucket.rule(5, BY_USER)
        + &Algorithm::FixedWindow.rule(1, "name all; key global");
    let proxy = instance(&redis.url(), LONG_TIMEOUT, &site(&rules));
    assert_eq!((0..5).map(|_| proxy.admitted(1, &newcomer())).sum::<usize>(), 1);
    assert_eq!(redis.bucket_keys().len(), 2);
}

#[test]
fn a_rule_that_changes_its_algorithm_does_not_trip_over_its_old_keys() {
    let redis = Redis::start();
    for algorithm in Algorithm::ALL {
        let hosts = site(&algorithm.rule(100, "name all"));
        let proxy = instance(&redis.url(), "timeout 5s; on_failure reject", &hosts);
        assert_eq!(proxy.admitted(2, &get("/")), 2, "{algorithm:?}");
    }
}

/// Moves every time in a value, which MessagePack holds as 0xcf and eight bytes.
fn shift_times(value: &mut [u8], by: u64) {
    let mut at = 0;
    while let Some(found) = value[at..].iter().position(|&byte| byte == 0xcf) {
        let field = &mut value[at + found + 1..][..8];
        let number = u64::from_be_bytes(field.try_into().unwrap());
        // Smaller numbers are lengths of time.
        if number > 1_000_000_000_000_000 {
            field.copy_from_slice(&number.wrapping_add(by).to_be_bytes());
        }
        at += found + 9;
    }
}

#[test]
fn keys_of_version_1_are_still_read() {
    let redis = Redis::start();
    let (written, keys) = include_str!("../../../fixtures/redis-v1.txt").split_once('\n').unwrap();
    let (seconds, micros): (u64, u64) = redis.ask("TIME");
    let age = (seconds * 1_000_000 + micros).wrapping_sub(written.parse().unwrap());
    for (key, hex) in keys.lines().map(|line| line.split_once(' ').unwrap()) {
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let mut value: Vec<_> = (0..hex.len()).step_by(2).map(byte).collect();
        shift_times(&mut value, age);
        redis::cmd("SET").arg(key).arg(value).exec(&mut redis.connect()).unwrap();
    }

    let setup = Setup::run(include_str!("../../../fixtures/redis-v1.conf"));
    let proxy = setup.env("REDIS_URL", &redis.url()).start();
    expect_up(&proxy);
    let ann = |path| get(path).header("X-User", "ann");
    for (path, left) in [("/quota", 1), ("/tokens", 2), ("/sliding", 3), ("/fixed", 4)] {
        assert_eq!(proxy.admitted(6, &ann(path)), left, "{path}");
    }
    assert!(proxy.send(&ann("/ban")).number("retry-after") > 86_000);
}
